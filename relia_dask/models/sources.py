"""A user's Python files, found without running them and carried to workers that cannot see them."""

import ast
import atexit
import hashlib
import importlib
import importlib.machinery
import importlib.util
import shutil
import site
import sys
import sysconfig
import tempfile
import threading
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType

from relia_dask.errors import StudyError

_lock = threading.RLock()
_imported: dict[tuple[str, str], ModuleType] = {}


@cache
def _libraries() -> list[Path]:
    places: list[str | Path] = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return [Path(place).resolve() for place in [*places, Path(__file__).parents[1]]]


def is_installed(path: str | Path) -> bool:
    return any(Path(path).resolve().is_relative_to(place) for place in _libraries())


def is_users(module: ModuleType | None) -> bool:
    """Whether a module comes from the user's own files, which a worker may not have."""
    places = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
    return any(place and not is_installed(place) for place in places)


def digest(content: bytes) -> str:
    """Line endings do not count, so that a checkout on another system is the same model."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:20]


def _files_of(root: Path, module: str) -> list[Path]:
    """The files that importing a module from a directory would run."""
    parts = module.split(".")
    packages = [root.joinpath(*parts[: depth + 1], "__init__.py") for depth in range(len(parts))]
    return [path for path in (*packages, root.joinpath(*parts[:-1], f"{parts[-1]}.py")) if path.is_file()]


def _imports(tree: ast.AST, package: tuple[str, ...]) -> list[str]:
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = [*(package[: len(package) - node.level + 1] if node.level else ()), *filter(None, [node.module])]
            names += [".".join(base), *(".".join([*base, alias.name]) for alias in node.names)]
    return [name for name in names if name]


def _parse(content: bytes, name: str) -> ast.Module:
    try:
        return ast.parse(content, name)
    except (SyntaxError, ValueError) as error:
        raise StudyError(f"{name} is not valid Python: {error}") from None


@dataclass(frozen=True)
class Sources:
    """A module and the modules under the same root that it imports. `files` maps relative paths to contents."""

    root: Path
    module: str
    entry: str
    files: dict[str, bytes]
    installed: bool = False

    @classmethod
    def find(cls, reference: str, folder: Path) -> "Sources":
        if reference.endswith(".py"):
            path = (folder / reference).resolve()
            if not path.is_file():
                raise StudyError(f"there is no file {path}; paths are relative to the study file")
            return cls.gather(path.parent, path.stem, path)
        top = reference.split(".")[0]
        spec = importlib.machinery.PathFinder.find_spec(top, [str(folder)])
        if (spec is None or spec.origin is None) and top.isidentifier():
            try:
                spec = importlib.util.find_spec(top) or spec
            except ValueError:  # __main__ has no spec.
                spec = None
        if spec is None:
            raise StudyError(
                f"there is no module {top!r} beside the study or installed; for a file write {top}.py:NAME"
            )
        places = list(spec.submodule_search_locations or [spec.origin or "."])
        root = Path(places[0]).resolve().parent
        found = [path for path in _files_of(root, reference) if path.stem != "__init__"] or _files_of(root, reference)
        if not found:  # Compiled or built in: it has to be installed wherever it runs.
            return cls(root, reference, "", {}, installed=True)
        return cls.gather(root, reference, found[-1])

    @classmethod
    def gather(cls, root: Path, module: str, entry: Path) -> "Sources":
        installed, files = is_installed(entry), {}
        todo = [entry, *_files_of(root, module)]
        while todo:
            relative = todo.pop().relative_to(root)
            if relative.as_posix() not in files:
                files[relative.as_posix()] = content = (root / relative).read_bytes()
                for name in [] if installed else _imports(_parse(content, str(relative)), relative.parts[:-1]):
                    todo += _files_of(root, name)
        return cls(root, module, entry.relative_to(root).as_posix(), files, installed)

    def fingerprint(self) -> dict[str, str]:
        return {name: digest(content) for name, content in sorted(self.files.items())}

    def declared_arguments(self, function: str) -> ast.arguments | None:
        """A plain `def`'s arguments as written, or None where only running the file would tell."""
        body = _parse(self.files[self.entry], self.entry).body if self.entry else []
        found = [node for node in body if isinstance(node, ast.FunctionDef) and node.name == function]
        return found[-1].args if found and not found[-1].decorator_list else None

    def load(self) -> ModuleType:
        if self.installed:
            return importlib.import_module(self.module)
        key = (str(self.root / self.entry), str(self.fingerprint()))
        with _lock:
            if key not in _imported:
                _imported[key] = self._import(self._folder())
            return _imported[key]

    def _folder(self) -> Path:
        """The original where this process sees the same files, so that data beside them is found; else a copy."""
        try:
            if all((self.root / name).read_bytes() == content for name, content in self.files.items()):
                return self.root
        except OSError:
            pass
        copy = Path(tempfile.mkdtemp(prefix="relia-code-"))
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for name, content in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        return copy

    def _import(self, folder: Path) -> ModuleType:
        # Another study, or this one before an edit, may have left modules of the same names.
        tops = {name.split("/")[0].removesuffix(".py") for name in self.files}
        for name, module in list(sys.modules.items()):
            if name.split(".")[0] in tops and is_users(module):
                del sys.modules[name]
        sys.path[:] = [str(folder), *(place for place in sys.path if place != str(folder))]
        importlib.invalidate_caches()
        # Cached bytecode is matched by size and by time in whole seconds, so it can hide a quick edit.
        before = sys.dont_write_bytecode
        try:
            sys.dont_write_bytecode = True
            for name in self.files:
                _drop_bytecode(folder / name)
            if "/" in self.entry:
                return importlib.import_module(self.module)
            return self._run_file(folder / self.entry)
        finally:
            sys.dont_write_bytecode = before

    def _run_file(self, path: Path) -> ModuleType:
        name = f"_relia_{self.module}" if self.module in sys.modules or "." in self.module else self.module
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        exec(compile(self.files[self.entry], str(path), "exec"), vars(module))
        return module


def _drop_bytecode(source: Path) -> None:
    cached = Path(importlib.util.cache_from_source(str(source)))
    try:
        if cached.stat().st_mtime <= source.stat().st_mtime + 1:
            cached.unlink()
    except OSError:
        pass
