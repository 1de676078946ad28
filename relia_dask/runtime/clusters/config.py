"""The cluster file."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import pydantic

from relia_dask import _toml
from relia_dask._schema import Count, Real, Table
from relia_dask._validation import validate
from relia_dask.errors import StudyError, suggest

_Workers = Annotated[Count, pydantic.Field(ge=1, le=100_000)]


class ClusterFile(Table):
    """With `max_workers` the cluster is adaptive, and `workers` is the least that it keeps."""

    kind: str
    workers: _Workers | None = None
    max_workers: _Workers | None = None
    timeout: Annotated[Real, pydantic.Field(gt=0)] | None = None
    options: dict[str, Any] = pydantic.Field(default_factory=dict)
    dask: dict[str, Any] = pydantic.Field(default_factory=dict)

    @property
    def dask_settings(self) -> dict[str, Any]:
        """By dotted key, so that setting one leaves its neighbours as they are."""
        return dict(_dotted(self.dask))


def _dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", leaf) for inner, leaf in _dotted(value))
        else:
            yield key, value


@contextmanager
def read(path: Path) -> Iterator[ClusterFile]:
    """Errors raised inside are placed in the file too."""
    tables, text = _toml.read(path)
    try:
        if misplaced := [key for key in ("cores", "memory", "queue", "walltime", "interface") if key in tables]:
            raise StudyError("belongs in the table [options]", (misplaced[0],))
        table = validate(ClusterFile, tables)
        if table.max_workers and table.max_workers < (table.workers or 1):
            raise StudyError(f"is below workers, {table.workers}, which is the least to keep", ("max_workers",))
        yield table
    except StudyError as error:
        error.file, error.line = str(path), _toml.line_of(text, error.key)
        raise


def keywords(*callables: Callable[..., Any]) -> list[str]:
    """The arguments that they take by name; for a class, those of its bases too."""
    functions = [
        function
        for thing in callables
        for function in ([vars(base).get("__init__") for base in thing.__mro__] if isinstance(thing, type) else [thing])
        if inspect.isfunction(function)
    ]
    parameters = [p for function in functions for p in inspect.signature(function).parameters.values()]
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name != "self"]
    return list(dict.fromkeys(named))


def check_options(table: ClusterFile, known: Iterable[str]) -> None:
    names = [name for name in known if name not in ("n_workers", "asynchronous", "loop")]
    for key in table.options:
        if key in ("n_workers", "workers", "max_workers", "timeout") and key not in names:
            raise StudyError(f"give {key.removeprefix('n_')} at the top of the file, above [options]", ("options", key))
        if key not in names:
            raise StudyError(f"unknown option for a {table.kind} cluster. {suggest(key, names)}", ("options", key))
