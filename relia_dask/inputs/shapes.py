"""Distributions without location and scale, as maps to and from a standard normal z that hold in both far tails."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from relia_dask._types import Array

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def normal_pdf(z: Any) -> Any:
    return np.exp(-0.5 * z * z - _LOG_ROOT_2PI)


def from_tails(below: Array, above: Array) -> Array:
    """z from the probabilities below and above a point, using the smaller."""
    return np.asarray(np.where(below < above, special.ndtri(below), -special.ndtri(above)))


def by_tail(z: Array, ppf: Any, isf: Any) -> Array:
    t, lower = np.empty(np.shape(z)), z < 0
    t[lower], t[~lower] = ppf(special.ndtr(z[lower])), isf(special.ndtr(-z[~lower]))
    return t


@dataclass(frozen=True)
class Shape:
    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and std, infinite or NaN where there is none."""
        raise NotImplementedError

    def from_normal(self, z: Array) -> Array:
        raise NotImplementedError

    def to_normal(self, t: Array) -> Array:
        raise NotImplementedError

    def logpdf(self, t: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Shape):
    moments = (0.0, 1.0)

    def from_normal(self, z: Array) -> Array:
        return z

    def to_normal(self, t: Array) -> Array:
        return t

    def logpdf(self, t: Array) -> Array:
        return -0.5 * t * t - _LOG_ROOT_2PI


@dataclass(frozen=True)
class Lognormal(Shape):
    log_std: float
    support = (0.0, math.inf)

    @property
    def moments(self) -> tuple[float, float]:
        mean = math.exp(self.log_std**2 / 2)
        return mean, mean * math.sqrt(math.expm1(self.log_std**2))

    def from_normal(self, z: Array) -> Array:
        return np.asarray(np.exp(self.log_std * z))

    def to_normal(self, t: Array) -> Array:
        return np.asarray(np.log(t) / self.log_std)

    def logpdf(self, t: Array) -> Array:
        return np.asarray(Normal().logpdf(self.to_normal(t)) - np.log(t * self.log_std))


@dataclass(frozen=True)
class Gumbel(Shape):
    """Of the smallest values (sign 1), the logarithm of a unit exponential; or of the largest (sign -1), its mirror."""

    sign: float

    @property
    def moments(self) -> tuple[float, float]:
        return -self.sign * np.euler_gamma, math.pi / math.sqrt(6)

    def from_normal(self, z: Array) -> Array:
        z = self.sign * z
        near = np.log(-special.log_ndtr(-np.maximum(z, -30.0)))
        return np.asarray(self.sign * (np.where(z < -30, special.log_ndtr(z), near) if (z < -30).any() else near))

    def to_normal(self, t: Array) -> Array:
        return np.asarray(-self.sign * special.ndtri_exp(-np.exp(self.sign * t)))

    def logpdf(self, t: Array) -> Array:
        return np.asarray(self.sign * t - np.exp(self.sign * t))


@dataclass(frozen=True)
class Weibull(Shape):
    """A unit exponential to the power 1/k. A negative k gives the Fréchet distribution of shape -k."""

    k: float
    support = (0.0, math.inf)

    @property
    def moments(self) -> tuple[float, float]:
        mean = math.inf if -1 <= self.k < 0 else math.gamma(1 + 1 / self.k)
        return mean, math.inf if -2 <= self.k < 0 else mean * self.cov(1 / self.k)

    @staticmethod
    def cov(power: float) -> float:
        if abs(power) < 1e-3:  # The series of ln Γ, where its differences would cancel.
            log_ratio = sum(special.zeta(n) * (2**n - 2) / n * (-power) ** n for n in range(2, 8))
        else:
            log_ratio = math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power)
        return math.sqrt(math.expm1(log_ratio))

    def from_normal(self, z: Array) -> Array:
        return np.asarray(np.exp(Gumbel(math.copysign(1, self.k)).from_normal(z) / abs(self.k)))

    def to_normal(self, t: Array) -> Array:
        return Gumbel(math.copysign(1, self.k)).to_normal(abs(self.k) * np.log(t))

    def logpdf(self, t: Array) -> Array:
        return np.asarray(math.log(abs(self.k)) + special.xlogy(self.k - 1, t) - t**self.k)


@dataclass(frozen=True)
class Gamma(Shape):
    k: float
    support = (0.0, math.inf)

    @property
    def moments(self) -> tuple[float, float]:
        return self.k, math.sqrt(self.k)

    def from_normal(self, z: Array) -> Array:
        return by_tail(z, lambda p: special.gammaincinv(self.k, p), lambda q: special.gammainccinv(self.k, q))

    def to_normal(self, t: Array) -> Array:
        return from_tails(special.gammainc(self.k, t), special.gammaincc(self.k, t))

    def logpdf(self, t: Array) -> Array:
        return np.asarray(special.xlogy(self.k - 1, t) - t - math.lgamma(self.k))


@dataclass(frozen=True)
class Uniform(Shape):
    support = (0.0, 1.0)
    moments = (0.5, math.sqrt(1 / 12))

    def from_normal(self, z: Array) -> Array:
        return np.asarray(special.ndtr(z))

    def to_normal(self, t: Array) -> Array:
        return np.asarray(special.ndtri(t))

    def logpdf(self, t: Array) -> Array:
        # Continued beyond the ends, so that it has a derivative in its parameters right up to them.
        return np.zeros(np.shape(t))


@dataclass(frozen=True)
class Beta(Shape):
    a: float
    b: float
    support = (0.0, 1.0)

    @property
    def moments(self) -> tuple[float, float]:
        total = self.a + self.b
        return self.a / total, math.sqrt(self.a * self.b / (total + 1)) / total

    def from_normal(self, z: Array) -> Array:
        t = by_tail(
            z, lambda p: special.betaincinv(self.a, self.b, p), lambda q: special.betainccinv(self.a, self.b, q)
        )
        return np.where(np.isnan(t) & (np.abs(z) > 8), z > 0, t)  # The inverse gives up in the far tails.

    def to_normal(self, t: Array) -> Array:
        return from_tails(special.betainc(self.a, self.b, t), special.betaincc(self.a, self.b, t))

    def logpdf(self, t: Array) -> Array:
        powers = special.xlogy(self.a - 1, t) + special.xlog1py(self.b - 1, -t)
        return np.asarray(powers - special.betaln(self.a, self.b))


@dataclass(frozen=True)
class SciPy(Shape):
    distribution: Any
    arguments: tuple[float, ...]

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.distribution.support(*self.arguments)
        return float(low), float(high)

    @cached_property
    def moments(self) -> tuple[float, float]:
        mean, variance = self.distribution.stats(*self.arguments, moments="mv")
        return float(mean), math.sqrt(variance) if variance >= 0 else math.nan

    def _quantile(self, z: Array) -> Array:
        d, arguments = self.distribution, self.arguments
        return by_tail(z, lambda p: d.ppf(p, *arguments), lambda q: d.isf(q, *arguments))

    def from_normal(self, z: Array) -> Array:
        # Where SciPy has only ppf(1 - q), the tail ends at z = 8.2; the last finite value stands in beyond that.
        t = self._quantile(z)
        lost = ~np.isfinite(t)
        if lost.any():
            t[lost] = self._quantile(np.clip(z[lost], -8.1, 8.1))
        return t

    def to_normal(self, t: Array) -> Array:
        return from_tails(self.distribution.cdf(t, *self.arguments), self.distribution.sf(t, *self.arguments))

    def logpdf(self, t: Array) -> Array:
        return np.asarray(self.distribution.logpdf(t, *self.arguments))


def _normal_mass(low: Any, high: Any) -> Any:
    return np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low))


@dataclass(frozen=True)
class Truncated(Shape):
    parent: Shape
    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return max(self.low, self.parent.support[0]), min(self.high, self.parent.support[1])

    @cached_property
    def _z_range(self) -> tuple[float, float]:
        first, last = self.parent.support
        low, high = (
            -math.inf if end <= first else math.inf if end >= last else float(self.parent.to_normal(np.array([end]))[0])
            for end in (self.low, self.high)
        )
        return low, high

    @cached_property
    def mass(self) -> float:
        return float(_normal_mass(*self._z_range))

    @cached_property
    def moments(self) -> tuple[float, float]:
        if not np.isfinite(self.support).all() and not math.isfinite(self.parent.moments[1]):
            return math.nan, math.inf
        z, step = np.linspace(-20, 20, 1601, retstep=True)
        t, weights = self.from_normal(z), normal_pdf(z) * step
        mean = float(weights @ t)
        return mean, math.sqrt(weights @ (t - mean) ** 2)

    def from_normal(self, z: Array) -> Array:
        low, high = self._z_range
        below = special.ndtr(low) + special.ndtr(z) * self.mass
        above = special.ndtr(-high) + special.ndtr(-z) * self.mass
        return np.asarray(np.clip(self.parent.from_normal(from_tails(below, above)), *self.support))

    def to_normal(self, t: Array) -> Array:
        z, (low, high) = self.parent.to_normal(t), self._z_range
        return from_tails(_normal_mass(low, z) / self.mass, _normal_mass(z, high) / self.mass)

    def logpdf(self, t: Array) -> Array:
        return self.parent.logpdf(t) - math.log(self.mass)
