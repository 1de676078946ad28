"""Runs a shell command so that nothing it starts outlives it, its time limit, or this process."""

import os
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

# Reads until this process closes the pipe by dying, even by SIGKILL, and then cleans up after it.
_WATCHDOG = 'read _; kill -9 "-$1"; rm -rf -- "$2"'


def was_signalled(status: int | None) -> bool:
    """Whether a process was ended from outside: by SIGHUP, SIGINT, SIGKILL or SIGTERM, as it or its shell reports.

    A batch system does that to a whole job, and it says nothing about the structure, so the evaluation is tried again.
    """
    return any(status in (-number, 128 + number) for number in (1, 2, 9, 15))


def _kill_tree(process: subprocess.Popen[bytes], running: bool) -> None:
    if running:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):  # Some leave the group, as MPI does.
                with suppress(psutil.Error):
                    child.kill()
    if os.name == "posix":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def run(command: str, folder: Path, scratch: Path, out: IO[bytes], err: IO[bytes], timeout: float | None) -> int | None:
    """The exit status, or None if time ran out. `scratch` is removed should this process die first."""
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        command, shell=True, cwd=folder, stdin=quiet, stdout=out, stderr=err, start_new_session=True
    )
    expired, watchdog = threading.Event(), None

    def expire() -> None:
        expired.set()
        _kill_tree(process, running=True)

    # A timer, because Popen.wait with a timeout polls and so adds up to 50 ms to every run.
    timer = threading.Timer(timeout or 0, expire)
    timer.daemon = True
    try:
        if os.name == "posix":
            arguments = ["/bin/sh", "-c", _WATCHDOG, "relia-watchdog", str(process.pid), str(scratch)]
            watchdog = subprocess.Popen(
                arguments, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
            )
        if timeout:
            timer.start()
        process.wait()
    finally:
        timer.cancel()
        _kill_tree(process, running=process.returncode is None)
        process.wait()
        if watchdog:
            watchdog.kill()
            watchdog.communicate()
    return None if expired.is_set() else process.returncode
