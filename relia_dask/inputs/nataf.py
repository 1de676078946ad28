"""The copula's correlation for a stated one (the Nataf model; Liu and Der Kiureghian, 1986).

By Mehler's formula the Pearson correlation is a power series in the copula's, ρ = Σ a_k b_k ρ0^k, where a and b are
the standardised marginals' coefficients in orthonormal Hermite polynomials.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import polynomial

from relia_dask._types import Array
from relia_dask.errors import StudyError
from relia_dask.inputs.marginal import Marginal
from relia_dask.inputs.shapes import Lognormal, Normal, Shape, normal_pdf

_TERMS = 80


@cache
def _quadrature() -> tuple[Array, Array]:
    z, step = np.linspace(-16, 16, 1281, retstep=True)
    rows = [normal_pdf(z) * step, z * normal_pdf(z) * step]
    for k in range(1, _TERMS):
        rows.append((z * rows[k] - math.sqrt(k) * rows[k - 1]) / math.sqrt(k + 1))
    return z, np.array(rows[1:])


@lru_cache(maxsize=8192)
def _coefficients(shape: Shape) -> Array:
    if isinstance(shape, Normal):
        return np.eye(1, _TERMS).ravel()
    if isinstance(shape, Lognormal):
        terms = np.cumprod(shape.log_std / np.sqrt(np.arange(1, _TERMS + 1)))
        return terms / math.sqrt(math.expm1(shape.log_std**2))
    (z, weights), (mean, std) = _quadrature(), shape.moments
    with np.errstate(all="ignore"):
        return np.asarray(weights @ ((shape.from_normal(z) - mean) / std))


def _series(first: Marginal, second: Marginal) -> Array:
    return np.concatenate([[0.0], _coefficients(first.shape) * _coefficients(second.shape)])


def _value(series: Array, rho: float) -> float:
    return float(series @ rho ** np.arange(len(series)))


def copula_correlation(first: Marginal, second: Marginal, rho: float, kind: str) -> float:
    if kind == "spearman":
        return 2 * math.sin(math.pi * rho / 6)
    if kind == "normal" or rho == 0 or (first.normal and second.normal):
        return rho
    if not math.isfinite(first.moments[1] + second.moments[1]):
        raise StudyError('a Pearson correlation needs finite variances; use kind = "spearman"')
    from scipy.optimize import brentq

    series = _series(first, second)
    low, high = _value(series, -1.0), _value(series, 1.0)
    if not low < rho < high:
        raise StudyError(
            f"these two distributions cannot have a Pearson correlation of {rho:g}, only one between {low:.4g} and "
            f'{high:.4g}. If the figure is a rank correlation, set kind = "spearman"'
        )
    return float(brentq(lambda r: _value(series, r) - rho, -1.0, 1.0, xtol=1e-15))


def copula_slopes(first: Marginal, second: Marginal, copula: float, kind: str) -> Array:
    """dρ0 / d(ρ, first's mean, first's std, second's mean, second's std), each with the others held."""
    slopes = np.array([1.0, 0, 0, 0, 0])
    if kind == "spearman":
        slopes[0] = math.pi / 3 * math.sqrt(1 - copula**2 / 4)
    elif kind == "pearson" and not (first.normal and second.normal):
        if not math.isfinite(first.moments[1] + second.moments[1]):
            return np.array([math.nan, 0, 0, 0, 0])
        slopes[0] = 1 / _value(polynomial.polyder(_series(first, second)), copula)
        for index, (moved, other) in enumerate([(first, second)] * 2 + [(second, first)] * 2):
            pair = moved.neighbours(index % 2, 1e-4) if copula and (moved.refit or moved.truncate) else None
            if pair:
                change = _value(_series(pair[1], other) - _series(pair[0], other), copula)
                slopes[1 + index] = -change / pair[2] * slopes[0]
    return slopes


def pearson(first: Marginal, second: Marginal, copula: float) -> float:
    return _value(_series(first, second), copula)
