"""The sampling kernel's form of a marginal: closed, or piecewise polynomials checked against the exact quantiles."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from relia_dask._types import Array
from relia_dask.inputs.marginal import Marginal
from relia_dask.inputs.shapes import Lognormal, Normal, Shape, normal_pdf
from relia_dask.kernels import transform
from relia_dask.kernels.transform import MIDDLE_REACH, MIDDLE_TERMS, TABLE_CELLS, TABLE_DENSITY, TABLE_ROWS, TABLE_TERMS

_NODES = 0.5 * np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)
_CHECKS = np.array([-0.5, 0.0, 0.5])


@lru_cache(maxsize=4096)
def quantile_table(shape: Shape) -> Array | None:
    """Interpolates t(z) at Chebyshev points. None if that is off by over 1e-10 in z, as it is at a kink.

    An error worth less than 1e-14 of probability is let pass, since the exact quantiles are no better in the tails.
    """
    centres = np.arange(TABLE_CELLS)[:, None] - TABLE_CELLS // 2 + 0.5
    with np.errstate(all="ignore"):
        z = (centres + np.concatenate([_NODES, _CHECKS])) / TABLE_DENSITY
        values, exact = np.split(shape.from_normal(z.ravel()).reshape(z.shape), [TABLE_TERMS], axis=1)
        if not np.isfinite(values).all():
            return None
        table = np.linalg.solve(np.vander(_NODES), (values - exact[:, 1:2]).T).T
        table[:, -1] += exact[:, 1]
        error = np.abs(table @ np.vander(_CHECKS, TABLE_TERMS).T - exact)
        slope = (exact[:, 2:] - exact[:, :1]) * TABLE_DENSITY
        allowed = slope * (1e-10 + 1e-14 / normal_pdf(z[:, TABLE_TERMS:])) + 1e-14 * np.abs(exact) + 1e-290
        if not (error <= allowed).all():
            return None
        middle = np.abs(centres[:, 0]) < MIDDLE_REACH * TABLE_DENSITY
        terms = _long_polynomial(shape)
        error = np.abs(np.polyval(terms, z[middle, TABLE_TERMS:] / MIDDLE_REACH) - exact[middle])
    return np.vstack([table, (terms if (error <= allowed[middle]).all() else np.nan * terms).reshape(-1, TABLE_TERMS)])


def _long_polynomial(shape: Shape) -> Array:
    def quantile(t: Array) -> Any:
        return shape.from_normal(MIDDLE_REACH * t)

    series: Array = chebyshev.chebinterpolate(quantile, MIDDLE_TERMS - 1)
    powers = chebyshev.cheb2poly(series)
    return np.pad(powers, (0, MIDDLE_TERMS - len(powers)))[::-1]


def kernel_forms(marginals: Sequence[Marginal]) -> tuple[Array, Array, list[int]]:
    """The kernel's `forms` and `tables`, and the variables that have none and need their exact quantiles."""
    forms = np.zeros((len(marginals), 6))
    shapes: dict[Shape, int] = {}
    exact = []
    for index, marginal in enumerate(marginals):
        shape, kind, parameter = marginal.shape, transform.AFFINE, 0.0
        if isinstance(shape, Lognormal):
            kind, parameter = transform.EXPONENTIAL, shape.log_std
        elif not isinstance(shape, Normal):
            if (table := quantile_table(shape)) is None:
                exact.append(index)
            else:
                kind = transform.TABLE if np.isnan(table[-1, 0]) else transform.POLYNOMIAL
                parameter = shapes.setdefault(shape, len(shapes))
        forms[index] = kind, marginal.loc, marginal.scale, parameter, *marginal.support
    tables = np.array([quantile_table(shape) for shape in shapes], float).reshape(-1, TABLE_ROWS, TABLE_TERMS)
    return forms, tables, exact
