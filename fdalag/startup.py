"""Ctrl-C while the `fdalag` command is still importing its libraries.

The package imports this first. Used as a library, it changes nothing.
"""

import os
import signal
import sys
from pathlib import Path

# The code that a shell gives to a program ended by SIGINT.
INTERRUPTED = 130


def finish() -> None:
    """From now on Ctrl-C raises KeyboardInterrupt as usual, so that a command can tidy up."""
    if signal.getsignal(signal.SIGINT) is _stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _stop(*ignored: object) -> None:
    # An exception would not do: extension modules turn it into an ImportError of their own.
    os.write(2, b"\nInterrupted.\n")
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    """Whether Python was started with the script `fdalag`, or with `-m fdalag`."""
    started = sys.orig_argv[-len(getattr(sys, "argv", ())) :][:1]
    return [Path(each).stem for each in started] == ["fdalag"]


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _stop)
