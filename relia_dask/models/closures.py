"""Functions handed over as objects: a digest of what they compute, and a pickle that needs none of the user's files."""

import functools
import pickle
import sys
import threading
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from relia_dask.models.sources import digest, is_users

_lock = threading.Lock()


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def _theirs(thing: Any) -> bool:
    module = getattr(thing, "__module__", None)
    return module not in sys.modules or module == "__main__" or is_users(sys.modules[module])


class _Survey:
    """Walks a function's code and whatever it refers to, leaving out line numbers, file names and addresses."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._open: set[int] = set()

    def describe(self, thing: Any, used: frozenset[str] = frozenset()) -> str:
        if thing is None or isinstance(thing, int | float | complex | str | bytes | np.generic):
            return repr(thing)
        if id(thing) in self._open or len(self._open) > 40:
            return "..."
        self._open.add(id(thing))
        parts = [self.describe(part, names) for part, names in self._parts(thing, used)]
        self._open.remove(id(thing))
        return digest(repr(sorted(parts) if isinstance(thing, set | frozenset) else parts).encode())

    def _note(self, name: str) -> None:
        if name != "__main__" and is_users(sys.modules.get(name)):
            self.modules[name] = sys.modules[name]

    def _parts(self, thing: Any, used: frozenset[str]) -> list[tuple[Any, frozenset[str]]]:
        parts: Any
        if isinstance(thing, FunctionType) and _theirs(thing):
            self._note(thing.__module__)
            used = frozenset(_names(thing.__code__))
            referred = {name: thing.__globals__[name] for name in sorted(used) if name in thing.__globals__}
            cells = [_content(cell) for cell in thing.__closure__ or ()]
            parts = [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, referred]
        elif isinstance(thing, CodeType):
            parts = [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
        elif isinstance(thing, ModuleType):
            self._note(thing.__name__)
            members = sorted(used & set(vars(thing))) if is_users(thing) else []
            parts = [thing.__name__, *(vars(thing)[name] for name in members)]
        elif isinstance(thing, type) and _theirs(thing):
            self._note(thing.__module__)
            members = [k for k, v in vars(thing).items() if not k.startswith("__") or isinstance(v, FunctionType)]
            parts = [*thing.__bases__, *(vars(thing)[name] for name in members)]
        elif isinstance(thing, MethodType):
            parts = [thing.__func__, thing.__self__]
        elif isinstance(thing, functools.partial):
            parts = [thing.func, thing.args, thing.keywords]
        elif isinstance(thing, property):
            parts = [thing.fget]
        elif isinstance(thing, np.ndarray) and thing.dtype != object:
            parts = [str(thing.dtype), thing.shape, digest(thing.tobytes())]
        elif isinstance(thing, Mapping):
            parts = [part for item in thing.items() for part in item]
        elif isinstance(thing, list | tuple | set | frozenset):
            parts = thing
        elif hasattr(thing, "__wrapped__"):
            parts = [thing.__wrapped__]
        elif _theirs(type(thing)) and hasattr(thing, "__dict__"):
            parts = [type(thing), vars(thing)]
        else:
            parts = [_opaque(thing)]
        return [(part, used) for part in parts]


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _opaque(thing: Any) -> str:
    if type(thing).__module__.startswith("scipy.stats") and hasattr(thing, "dist"):  # Its pickle holds a random state.
        return repr((thing.dist.name, thing.args, thing.kwds))
    try:
        return digest(pickle.dumps(thing))
    except Exception:
        return type(thing).__qualname__


def fingerprint(function: Any) -> str:
    return _Survey().describe(function)


def pack(function: Any) -> bytes:
    survey = _Survey()
    survey.describe(function)
    with _lock:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [module for name, module in survey.modules.items() if name not in already]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(function))
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
