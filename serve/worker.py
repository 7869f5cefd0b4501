"""A worker process: it runs the calls that arrive on standard input, one at a time.

The pipes carry pickles, but only between the service and its own child. What a client uploaded
travels inside them as plain bytes.
"""

import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from queue import SimpleQueue
from typing import IO

from spfti_torch.core.errors import InputError, LimitError

# Work receives a `Check`: a callback that raises `AbandonedError` once the request is cancelled.
Check = Callable[[], None]
Work = Callable[[Check], object]
STOP = "stop"


class AbandonedError(Exception):
    """The client hung up, so the work was stopped."""


class WorkerError(Exception):
    """The work failed, and not because of its input."""


def send(stream: IO[bytes], message: object) -> None:
    # Pickling straight into the pipe neither copies a large body nor holds the GIL meanwhile.
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    stream.flush()


def _listen(inbox: IO[bytes], calls: SimpleQueue[Work], stop: threading.Event) -> None:
    try:
        while True:
            message = pickle.load(inbox)
            if message == STOP:
                stop.set()
            else:
                stop.clear()
                calls.put(message)
            del message
    except (EOFError, pickle.UnpicklingError):
        os._exit(0)  # The service is gone, and no worker may outlive it.
    except BaseException:  # noqa: BLE001 - exit, so that the pool replaces this worker
        traceback.print_exc()
        os._exit(1)


def _outcome(work: Work, check: Check) -> object:
    try:
        return work(check)
    except (InputError, AbandonedError) as error:
        return error.with_traceback(None)
    except MemoryError:
        return LimitError("this machine has too little memory for a cube of this size")
    except Exception:  # noqa: BLE001 - the service logs it, and the worker carries on
        return WorkerError(traceback.format_exc())


def main() -> None:
    # A supervisor may signal every process of the service; work under way must still finish.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # The pipes move to private descriptors, out of the way of any library that prints.
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: SimpleQueue[Work] = SimpleQueue()
    stop = threading.Event()

    def check() -> None:
        if stop.is_set():
            raise AbandonedError

    threading.Thread(target=_listen, args=(inbox, calls, stop), daemon=True).start()
    while True:
        send(outbox, _outcome(calls.get(), check))
