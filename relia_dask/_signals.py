"""Keeps signals from cutting into the start and the end of a cluster, which would leave jobs behind."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def held() -> Iterator[None]:
    """Delivers one signal afterwards; a second goes through at once. The handlers are put back as they were."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in ENDING}
    pending: list[int] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if pending and callable(handler := before[number]):
            handler(number, frame)
        pending[:] = [number]

    for number, handler in before.items():
        if handler != signal.SIG_IGN:
            signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for number in pending:
            signal.raise_signal(number)


@contextmanager
def deaf_children() -> Iterator[None]:
    """Threads started inside, and the processes that they start, do not hear the terminal's Ctrl-C: we end them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Its first start unblocks signals in whichever thread that happens.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
