"""A vector machine: each instruction is one vectorised loop over a tile of rows.

It is compiled once for all formulas, so a new formula or parameter value costs no compiling, and no text of a user's
ever becomes Python. An instruction is (operation, target, a, b, c), naming registers or, where marked, a scalar.
Truth is 1 or 0. Unlike in IEEE 754, no operation turns a NaN that matters into a number.
"""

import math

import numpy as np

from relia_dask._types import Array
from relia_dask.kernels.elementary import exp, log
from relia_dask.kernels.jit import TILE, U, inline, interleave, kernel, signed, wide_vectors

# fmt: off
OPERATIONS = (
    "add", "sub", "mul", "div", "add_scalar", "mul_scalar", "div_scalar", "scalar_sub", "scalar_div", "fill",
    "neg", "abs", "sqrt", "min", "max", "lt", "le", "eq", "not", "and", "or", "where", "exp", "log", "floor", "ceil",
    "sign", "pow", "atan2", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf",
)
(
    ADD, SUB, MUL, DIV, ADD_SCALAR, MUL_SCALAR, DIV_SCALAR, SCALAR_SUB, SCALAR_DIV, FILL,
    NEG, ABS, SQRT, MIN, MAX, LT, LE, EQ, NOT, AND, OR, WHERE, EXP, LOG, FLOOR, CEIL,
    SIGN, POW, ATAN2, LOG10, SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, ERF,
) = range(len(OPERATIONS))
# fmt: on


@inline
def copy_columns(source: Array, first: int, target: Array, at: int, count: int) -> None:
    for i in range(U(count)):
        target[U(at) + i] = source[U(first) + i]


@inline
def _unless_nan(a: float, b: float, value: float) -> float:
    return math.nan if (a != a) | (b != b) else value


@inline
def _library_function(op: int, a: float, b: float) -> float:
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == POW:
        return _unless_nan(a, b, a**b)
    if op == ATAN2:
        return math.atan2(a, b)
    if op == LOG10:
        return math.log10(a)
    if op == TAN:
        return math.tan(a)
    if op == ASIN:
        return math.asin(a)
    if op == ACOS:
        return math.acos(a)
    if op == ATAN:
        return math.atan(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == TANH:
        return math.tanh(a)
    return math.erf(a)


@kernel
def _other(op: int, out: Array, a: Array, b: Array, c: Array, count: int) -> None:
    wide_vectors()
    if op == NEG:
        for i in range(count):
            out[i] = -a[i]
    elif op == ABS:
        for i in range(count):
            out[i] = abs(a[i])
    elif op == SQRT:
        for i in range(count):
            out[i] = math.sqrt(a[i])
    elif op == MIN:
        for i in range(count):
            out[i] = _unless_nan(a[i], b[i], min(a[i], b[i]))
    elif op == MAX:
        for i in range(count):
            out[i] = _unless_nan(a[i], b[i], max(a[i], b[i]))
    elif op == LT:
        for i in range(count):
            out[i] = _unless_nan(a[i], b[i], 1.0 if a[i] < b[i] else 0.0)
    elif op == LE:
        for i in range(count):
            out[i] = _unless_nan(a[i], b[i], 1.0 if a[i] <= b[i] else 0.0)
    elif op == EQ:
        for i in range(count):
            out[i] = _unless_nan(a[i], b[i], 1.0 if a[i] == b[i] else 0.0)
    elif op == NOT:
        for i in range(count):
            out[i] = _unless_nan(a[i], a[i], 1.0 if a[i] == 0.0 else 0.0)
    elif op == AND:
        for i in range(count):
            out[i] = 0.0 if (a[i] == 0.0) | (b[i] == 0.0) else _unless_nan(a[i], b[i], 1.0)
    elif op == OR:
        for i in range(count):
            out[i] = 1.0 if (abs(a[i]) > 0.0) | (abs(b[i]) > 0.0) else _unless_nan(a[i], b[i], 0.0)
    elif op == WHERE:
        for i in range(count):
            yes, no = b[i], c[i]
            out[i] = _unless_nan(a[i], a[i], yes if a[i] != 0.0 else no)
    elif op == EXP:
        for i in range(count):
            out[i] = exp(a[i])
            interleave()
    elif op == LOG:
        for i in range(count):
            out[i] = log(a[i])
            interleave()
    elif op == FLOOR:
        for i in range(count):
            out[i] = np.floor(a[i])
    elif op == CEIL:
        for i in range(count):
            out[i] = np.ceil(a[i])
    elif op == SIGN:
        for i in range(count):
            out[i] = math.copysign(1.0, a[i]) if abs(a[i]) > 0.0 else a[i]
    else:
        for i in range(count):
            out[i] = _library_function(op, a[i], b[i])


@kernel
def execute(code: Array, scalars: Array, r: Array, count: int) -> None:
    """Runs `code` on the first `count` columns of the registers `r`."""
    wide_vectors()
    for line in range(code.shape[0]):
        op, t, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if op == ADD:
            for i in range(count):
                r[t, i] = r[a, i] + r[b, i]
        elif op == SUB:
            for i in range(count):
                r[t, i] = r[a, i] - r[b, i]
        elif op == MUL:
            for i in range(count):
                r[t, i] = r[a, i] * r[b, i]
        elif op == DIV:
            for i in range(count):
                r[t, i] = r[a, i] / r[b, i]
        elif op <= FILL:
            s = scalars[b]
            if op == ADD_SCALAR:
                for i in range(count):
                    r[t, i] = r[a, i] + s
            elif op == MUL_SCALAR:
                for i in range(count):
                    r[t, i] = r[a, i] * s
            elif op == DIV_SCALAR:
                for i in range(count):
                    r[t, i] = r[a, i] / s
            elif op == SCALAR_SUB:
                for i in range(count):
                    r[t, i] = s - r[a, i]
            elif op == SCALAR_DIV:
                for i in range(count):
                    r[t, i] = s / r[a, i]
            else:
                for i in range(count):
                    r[t, i] = s
        else:
            _other(signed(op), r[t], r[a], r[b], r[code[line, 4]], count)


@kernel
def evaluate(code: Array, scalars: Array, results: Array, inputs: Array, out: Array, registers: Array) -> None:
    """Runs `code` on every column of `inputs`, and copies the registers in `results` to `out`."""
    wide_vectors()
    for done in range(0, out.shape[1], TILE):
        count = min(TILE, out.shape[1] - done)
        for j in range(inputs.shape[0]):
            copy_columns(inputs[j], done, registers[j], 0, count)
        execute(code, scalars, registers, count)
        for j in range(results.shape[0]):
            copy_columns(registers[results[j]], 0, out[j], done, count)
