"""The command line as a process of its own."""

import signal
import subprocess
import sys
import time

SPFTI = [sys.executable, "-m", "spfti_torch"]
# The seconds that a test waits for anything. It must outlast a busy machine, and stop a hung test.
PATIENCE = 300


class Process(subprocess.Popen):
    """A process that is never awaited for ever, and ends with its `with` block."""

    def communicate(self, input=None, timeout=PATIENCE):
        return super().communicate(input, timeout)

    def __exit__(self, *failure):
        self.kill()
        super().__exit__(*failure)


def start(*arguments, python=sys.executable, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    # A background job ignores Ctrl-C, and would hand that on.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    return Process([python, *SPFTI[1:], *map(str, arguments)], **options)


def wait_for(condition, seconds=PATIENCE):
    """Poll until `condition()` is true, and return it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value
