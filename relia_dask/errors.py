"""The errors that callers can act on, and helpers for their messages."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class StudyError(ValueError):
    """Bad input. The message gives the file, the line and the key where they are known."""

    def __init__(self, reason: str, key: tuple[str | int, ...] = (), file: str = "", line: int = 0) -> None:
        super().__init__(reason)
        self.reason, self.key, self.file, self.line = reason, key, file, line

    def __str__(self) -> str:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key).lstrip(".")
        place = f"{self.file}, line {self.line}" if self.line else self.file
        return ": ".join(part for part in (place, key, self.reason) if part)


class RunError(RuntimeError):
    """A run broke for a reason outside the study, such as a lost cluster or a full disk. Running again resumes it."""


@contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Puts errors raised inside under a key of the study."""
    try:
        yield
    except StudyError as error:
        error.key = (*key, *error.key)
        raise


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest valid spelling, or else the choices."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(word.casefold()[:100], folded, n=1, cutoff=0.6)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(names, 16)}." if names else "There is none to choose from."


def listing(items: Iterable[str], most: int = 8, between: str = ", ") -> str:
    names = list(items)
    return between.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
