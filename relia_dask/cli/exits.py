"""Turns signals and errors into one message and an exit status."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from relia_dask.errors import RunError, StudyError
from relia_dask.results.text import printable

BROKE, BAD_INPUT, NOT_ALL_OK, INTERRUPTED = 1, 2, 3, 130
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def interruptible() -> Iterator[None]:
    """The first signal interrupts. Saving and cancelling jobs then go on undisturbed, until a fourth insists."""
    count = 0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal count
        count += 1
        if count == 1:
            raise KeyboardInterrupt
        if count > 3:
            os._exit(INTERRUPTED)

    # SIGHUP stays ignored under nohup.
    wanted = [s for s in _SIGNALS if s != getattr(signal, "SIGHUP", None) or signal.getsignal(s) != signal.SIG_IGN]
    before = {s: signal.signal(s, handle) for s in wanted if threading.current_thread() is threading.main_thread()}
    try:
        yield
    finally:
        for number, handler in before.items() if not count else ():
            signal.signal(number, handler)


@contextmanager
def reported(after_interrupt: str = "") -> Iterator[None]:
    try:
        with interruptible():
            yield
    except (StudyError, RunError) as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, StudyError) else BROKE)
    except MemoryError:
        print("error: out of memory; lower the samples of a level, the repeats or the points", file=sys.stderr)
        sys.exit(BROKE)
    except KeyboardInterrupt:
        print(f"Interrupted. {after_interrupt}".strip(), file=sys.stderr)
        sys.exit(INTERRUPTED)
