"""The distributions that a study can name, and the sets of keys that describe each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from relia_dask._schema import plain_name
from relia_dask.errors import StudyError, suggest
from relia_dask.inputs import shapes
from relia_dask.inputs.marginal import Marginal


def _require(condition: bool, reason: str, *key: str) -> None:
    if not condition:
        raise StudyError(reason, key)


def constant(value: float) -> Marginal:
    return Marginal("constant", shapes.Normal(), value, 0.0, {"value": value})


def normal(mean: float, std: float) -> Marginal:
    return Marginal("normal", shapes.Normal(), mean, std, {"loc": mean, "scale": std})


def _above(mean: float, loc: float) -> float:
    _require(mean > loc, f"must be above {loc:g}, where this distribution starts, not {mean:g}", "mean")
    return mean - loc


def lognormal(log_mean: float, log_std: float, loc: float = 0.0) -> Marginal:
    _require(log_std >= 0, f"must not be negative, not {log_std:g}", "log_std")
    if log_std == 0:
        return constant(loc + math.exp(log_mean))
    native = {"log_mean": log_mean, "log_std": log_std, "loc": loc}
    refit = partial(lognormal_by_moments, loc=loc)
    return Marginal("lognormal", shapes.Lognormal(log_std), loc, math.exp(log_mean), native, refit)


def lognormal_by_moments(mean: float, std: float, loc: float = 0.0) -> Marginal:
    variance = math.log1p((std / _above(mean, loc)) ** 2)
    return lognormal(math.log(mean - loc) - variance / 2, math.sqrt(variance), loc)


def gumbel(sign: float, loc: float, scale: float) -> Marginal:
    return Marginal(
        "gumbel" if sign < 0 else "gumbel_min", shapes.Gumbel(sign), loc, scale, {"loc": loc, "scale": scale}
    )


def gumbel_by_moments(sign: float, mean: float, std: float) -> Marginal:
    offset, spread = shapes.Gumbel(sign).moments
    return gumbel(sign, mean - offset * std / spread, std / spread)


def weibull(sign: float, shape: float, scale: float, loc: float = 0.0) -> Marginal:
    """The Weibull distribution, or with a negative sign the Fréchet."""
    native, refit = {"shape": shape, "scale": scale, "loc": loc}, partial(weibull_by_moments, sign, loc=loc)
    return Marginal("weibull" if sign > 0 else "frechet", shapes.Weibull(sign * shape), loc, scale, native, refit)


def weibull_by_moments(sign: float, mean: float, std: float, loc: float = 0.0) -> Marginal:
    from scipy.optimize import brentq

    cov, furthest = std / _above(mean, loc), 20.0 if sign > 0 else 1e-12 - 0.5
    _require(cov < shapes.Weibull.cov(furthest), f"a CoV of {cov:g} is too large for this distribution")
    power = brentq(lambda p: shapes.Weibull.cov(p) - cov, 0.0, furthest, xtol=1e-300, maxiter=500)
    return weibull(sign, 1 / abs(power), (mean - loc) / math.gamma(1 + power), loc)


def gamma(shape: float, scale: float, loc: float = 0.0) -> Marginal:
    native = {"shape": shape, "scale": scale, "loc": loc}
    return Marginal("gamma", shapes.Gamma(shape), loc, scale, native, partial(gamma_by_moments, loc=loc))


def gamma_by_moments(mean: float, std: float, loc: float = 0.0) -> Marginal:
    return gamma((_above(mean, loc) / std) ** 2, std**2 / (mean - loc), loc)


def exponential(mean: float, loc: float = 0.0) -> Marginal:
    scale = _above(mean, loc)
    native = {"rate": 1 / scale, "loc": loc}
    return Marginal("exponential", shapes.Weibull(1.0), loc, scale, native, lambda m, _: exponential(m, loc), False)


def uniform(lower: float, upper: float) -> Marginal:
    _require(lower <= upper, f"lower ({lower:g}) is above upper ({upper:g}); swap them")
    if lower == upper:
        return constant(lower)
    return Marginal("uniform", shapes.Uniform(), lower, upper - lower, {"lower": lower, "upper": upper})


def beta(a: float, b: float, lower: float, upper: float) -> Marginal:
    native, refit = {"a": a, "b": b, "lower": lower, "upper": upper}, partial(beta_by_moments, lower=lower, upper=upper)
    return Marginal("beta", shapes.Beta(a, b), lower, upper - lower, native, refit)


def beta_by_moments(mean: float, std: float, lower: float, upper: float) -> Marginal:
    _require(lower < mean < upper, f"must lie between lower ({lower:g}) and upper ({upper:g}), not {mean:g}", "mean")
    largest = math.sqrt((mean - lower) * (upper - mean))
    _require(std < largest, f"a std of {std:g} is impossible with this mean and these bounds: keep below {largest:g}")
    total, share = (largest / std) ** 2 - 1, (mean - lower) / (upper - lower)
    return beta(share * total, (1 - share) * total, lower, upper)


@dataclass(frozen=True)
class Form:
    """One way to describe a family. Wherever `std` is a key, `cov` may stand for it."""

    keys: tuple[str, ...]
    build: Callable[..., Marginal]
    optional: tuple[str, ...] = ()
    positive: tuple[str, ...] = ("shape", "scale", "rate")

    def __str__(self) -> str:
        keys = " and ".join("std or cov" if key == "std" else key for key in self.keys)
        return keys + (f" (optionally {', '.join(self.optional)})" if self.optional else "")


_MOMENTS, _SHAPED, _LOC, _HALF = ("mean", "std"), ("shape", "scale"), ("loc",), math.sqrt(3)

FAMILIES: dict[str, list[Form]] = {
    "normal": [Form(_MOMENTS, normal), Form(("loc", "scale"), lambda loc, scale: normal(loc, scale))],
    "lognormal": [Form(_MOMENTS, lognormal_by_moments, _LOC), Form(("log_mean", "log_std"), lognormal, _LOC)],
    "gumbel": [Form(_MOMENTS, partial(gumbel_by_moments, -1)), Form(("loc", "scale"), partial(gumbel, -1))],
    "gumbel_min": [Form(_MOMENTS, partial(gumbel_by_moments, 1)), Form(("loc", "scale"), partial(gumbel, 1))],
    "weibull": [Form(_MOMENTS, partial(weibull_by_moments, 1), _LOC), Form(_SHAPED, partial(weibull, 1), _LOC)],
    "frechet": [Form(_MOMENTS, partial(weibull_by_moments, -1), _LOC), Form(_SHAPED, partial(weibull, -1), _LOC)],
    "gamma": [Form(_MOMENTS, gamma_by_moments, _LOC), Form(_SHAPED, gamma, _LOC)],
    "uniform": [
        Form(("lower", "upper"), uniform),
        Form(_MOMENTS, lambda mean, std: uniform(mean - _HALF * std, mean + _HALF * std)),
    ],
    "beta": [Form(("lower", "upper", *_MOMENTS), beta_by_moments)],
    "exponential": [
        Form(("mean",), exponential, _LOC),
        Form(("rate",), lambda rate, loc=0.0: exponential(loc + 1 / rate, loc), _LOC),
    ],
    "constant": [Form(("value",), constant)],
}

# SciPy's distributions that are ours too, and so get the same sensitivities: (shapes..., loc, scale).
_OURS: dict[str, Callable[..., Marginal]] = {
    "norm": normal,
    "lognorm": lambda s, loc, scale: lognormal(math.log(scale), s, loc),
    "gumbel_r": partial(gumbel, -1),
    "gumbel_l": partial(gumbel, 1),
    "weibull_min": lambda c, loc, scale: weibull(1, c, scale, loc),
    "invweibull": lambda c, loc, scale: weibull(-1, c, scale, loc),
    "gamma": lambda a, loc, scale: gamma(a, scale, loc),
    "expon": lambda loc, scale: exponential(loc + scale, loc),
    "uniform": lambda loc, scale: uniform(loc, loc + scale),
    "beta": lambda a, b, loc, scale: beta(a, b, loc, loc + scale),
}


def shape_names(distribution: Any) -> tuple[str, ...]:
    return tuple((distribution.shapes or "").replace(",", " ").split())


def _scipy_form(name: str) -> Form:
    from scipy import stats

    known = {n: d for n, d in vars(stats).items() if isinstance(d, stats.rv_continuous)}
    found = {plain_name(n): n for n in known}.get(plain_name(name))
    if found is None:
        raise StudyError(f"SciPy has no continuous distribution {name!r}. {suggest(name, known)}", ("dist",))
    distribution, keys = known[found], shape_names(known[found])
    shape_of = lru_cache(maxsize=256)(partial(shapes.SciPy, distribution))

    def build(loc: float = 0.0, scale: float = 1.0, **given: float) -> Marginal:
        arguments = tuple(given[key] for key in keys)
        shape = shape_of(arguments)
        _require(not np.isnan(shape.support).any(), f"SciPy's {found} does not allow {given}; see its documentation")
        if found in _OURS:
            return _OURS[found](*arguments, loc, scale)
        return Marginal(f"scipy.{found}", shape, loc, scale, {**given, "loc": loc, "scale": scale})

    return Form(keys, build, ("loc", "scale"), ("scale",))


@lru_cache(maxsize=1024)
def form_for(dist: str, keys: frozenset[str]) -> Form:
    """The way of describing the distribution that these keys are."""
    if dist.strip().lower().startswith("scipy."):
        forms = [_scipy_form(dist.strip().split(".")[-1])]
    else:
        forms = {plain_name(name): forms for name, forms in FAMILIES.items()}.get(plain_name(dist), [])
        _require(bool(forms), f"unknown distribution {dist!r}. {suggest(dist, [*FAMILIES, 'scipy.NAME'])}", "dist")
    allowed = {key for form in forms for key in (*form.keys, *form.optional)}
    allowed |= {"cov"} if "std" in allowed else set()
    ways = f"{dist} takes " + "; or ".join(map(str, forms))
    for key in sorted(keys - allowed):
        choices = [*sorted(allowed), "truncate", "unit", "description"]
        raise StudyError(f"unknown key {key!r}. {suggest(key, choices)} ({ways})", (key,))
    _require(not {"std", "cov"} <= keys, "std and cov are both given, and each fixes the other; keep one")
    given = {"std" if key == "cov" else key for key in keys}
    for form in forms:
        if set(form.keys) <= given <= {*form.keys, *form.optional}:
            return form
    raise StudyError(f"{ways}, but is given {', '.join(sorted(keys)) or 'nothing'}")


def build_marginal(dist: str, numbers: Mapping[str, float], truncate: tuple[float, float] | None = None) -> Marginal:
    form, values = form_for(dist, frozenset(numbers)), dict(numbers)
    for key, value in values.items():
        if not math.isfinite(value) or (key in form.positive and value <= 0) or (key in ("std", "cov") and value < 0):
            need = "positive" if key in form.positive else "0 or more" if key in ("std", "cov") else "finite"
            raise StudyError(f"must be {need if math.isfinite(value) else 'finite'}, not {value:g}", (key,))
    if "cov" in values:
        _require(values["mean"] != 0 or values["cov"] == 0, "gives no spread to a mean of 0; give std instead", "cov")
        values["std"] = values.pop("cov") * abs(values["mean"])
    try:
        marginal = constant(values["mean"]) if values.get("std") == 0 else form.build(**values)
        _require(math.isfinite(marginal.loc + marginal.scale), "these numbers are beyond floating point; check them")
        if not isinstance(marginal.parent, shapes.SciPy):
            _ = marginal.moments
    except (OverflowError, ZeroDivisionError):
        raise StudyError("these numbers are beyond floating point; check them and their units") from None
    return marginal if truncate is None else _truncated(marginal, truncate)


def _truncated(parent: Marginal, bounds: tuple[float, float]) -> Marginal:
    low, high = bounds
    _require(low < high, f"[{low:g}, {high:g}] is not [low, high] with low below high", "truncate")
    marginal = replace(parent, truncate=bounds)
    shape = marginal.shape
    with np.errstate(all="ignore"):
        inside = shape.mass > 1e-250 if isinstance(shape, shapes.Truncated) else low <= parent.loc <= high
    _require(inside, f"[{low:g}, {high:g}] holds none of the distribution; check the bounds' units", "truncate")
    return marginal
