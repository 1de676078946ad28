"""Numba's settings, its disk cache, and the LLVM instructions that it does not expose."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Rows worked on at once: long enough to hide a loop's start, short enough to stay in the first-level cache.
TILE = 256

# No fastmath: it would drop the checks for NaN, and round differently on different processors.
# No kernel allocates, so none needs Numba's runtime, whose atomic reference counts cost a tenth of the time.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _cache_directory() -> str:
    """A directory named after all the kernels' source, since Numba does not notice a change in another file."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    base = os.environ.get("NUMBA_CACHE_DIR") or home
    return str(Path(base, "relia_dask", hashlib.sha256(source).hexdigest()[:16]))


_CACHE = _cache_directory()


def inline(function: F) -> F:
    """A scalar helper, merged into the loop that calls it so that the loop vectorises."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function))


def kernel(function: F) -> F:
    """A compiled function that releases the GIL, cached on disk if any place for that is writable."""
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, _CACHE
    try:
        return cast(F, numba.njit(cache=True, **_FLAGS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_FLAGS)(function))
    finally:
        config.CACHE_DIR = before


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    def one(context: Any, a: Any) -> Any:
        return signature, generate

    def three(context: Any, a: Any, b: Any, c: Any) -> Any:
        return signature, generate

    return intrinsic(one if len(signature.args) == 1 else three)


# An unsigned index spares the test for a negative one. A literal is cast, or Numba compiles for that value alone.
U: Any = np.uint64
signed: Any = np.int64

_f8, _u8 = numba.float64, numba.uint64
fma: Callable[[Any, Any, Any], float] = _instruction(_f8(_f8, _f8, _f8), lambda builder, a, b, c: builder.fma(a, b, c))
to_bits: Callable[[Any], Any] = _instruction(_u8(_f8), lambda builder, x: builder.bitcast(x, ir.IntType(64)))
from_bits: Callable[[Any], float] = _instruction(_f8(_u8), lambda builder, x: builder.bitcast(x, ir.DoubleType()))
reverse_bytes: Callable[[Any], Any] = _instruction(_u8(_u8), lambda builder, x: builder.bswap(x))
reverse_bits: Callable[[Any], Any] = _instruction(_u8(_u8), lambda builder, x: builder.bitreverse(x))


def _hint(apply: Callable[[Any], None]) -> Callable[[], None]:
    """A call that changes how LLVM compiles the code around it, and no result."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        apply(builder)
        return context.get_dummy_value()

    return cast(Callable[[], None], intrinsic(lambda context: (numba.none(), generate)))


@_hint
def wide_vectors(builder: Any) -> None:
    """First in a kernel. On Intel's processors LLVM otherwise uses half of each AVX-512 register."""
    for name in ("prefer-vector-width", "min-legal-vector-width"):
        set.add(builder.function.attributes, f'"{name}"="512"')  # llvmlite's own `add` knows only bare attributes.


@_hint
def interleave(builder: Any) -> None:
    """Last in a loop that is one long chain of operations: four vectors then share the waiting."""

    def branch_back(target: Any) -> Any:
        del builder.branch
        module, branch = builder.module, builder.branch(target)
        loop = module.add_metadata([str(len(module.metadata))])
        loop.operands = loop, module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(4)])
        branch.set_metadata("llvm.loop", loop)
        return branch

    builder.branch = branch_back
