"""From independent standard normals to the variables: the copula's factor, then each marginal.

A marginal is a row of `forms`: x = loc + scale·t(z), where t is z, exp(shape·z) or a table of polynomials.
"""

import numpy as np

from relia_dask._types import Array
from relia_dask.kernels.elementary import exp
from relia_dask.kernels.jit import fma, kernel

AFFINE, EXPONENTIAL, TABLE = range(3)
KIND, LOC, SCALE, SHAPE, LOW, HIGH = range(6)  # For a table, SHAPE is its index.

# The tables cover |z| <= 9, beyond which lies a probability of 2e-19.
TABLE_REACH, TABLE_DENSITY, TABLE_TERMS = 9.0, 16.0, 8
TABLE_CELLS = int(2 * TABLE_REACH * TABLE_DENSITY)


@kernel
def correlate(factor: Array, z: Array, count: int) -> None:
    """z = L z in place, for a lower triangular L. An empty factor stands for independence."""
    for j in range(factor.shape[0] - 1, 0, -1):
        target, own = z[j], factor[j, j]
        for k in range(j):
            weight, source = factor[j, k], z[k]
            if weight != 0.0:
                for i in range(count):
                    target[i] = fma(weight, source[i], own * target[i])
                own = 1.0


@kernel
def marginal(form: Array, tables: Array, z: Array, shift: float, count: int, x: Array) -> None:
    """x of z + shift."""
    loc, scale, shape = form[LOC], form[SCALE], form[SHAPE]
    if form[KIND] == AFFINE:
        for i in range(count):
            x[i] = fma(scale, z[i] + shift, loc)
    elif form[KIND] == EXPONENTIAL:
        for i in range(count):
            x[i] = fma(scale, exp(shape * (z[i] + shift)), loc)
    else:
        table, low, high = tables[int(shape)], form[LOW], form[HIGH]
        for i in range(count):
            x[i] = min(max(z[i] + shift, -TABLE_REACH), TABLE_REACH - 1e-12) * TABLE_DENSITY
        for i in range(count):
            edge = np.floor(x[i])
            cell, t = np.uint64(np.int64(edge) + TABLE_CELLS // 2), x[i] - edge - 0.5
            total = table[cell, 0]
            for term in range(1, TABLE_TERMS):
                total = fma(total, t, table[cell, term])
            x[i] = total
        for i in range(count):
            x[i] = min(max(fma(scale, x[i], loc), low), high)
