"""The command line as a process of its own."""

import signal
import subprocess
import sys
import time

SPFTI = [sys.executable, "-m", "spfti_torch"]


def start(*arguments, python=sys.executable, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    # A background job ignores Ctrl-C, and would hand that on.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    return subprocess.Popen([python, *SPFTI[1:], *map(str, arguments)], **options)


def wait_for(condition, seconds=120):
    """Poll until `condition()` is true, and return it. The limit only stops a hung test."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value
