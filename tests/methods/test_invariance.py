"""No result may depend on the units of the variables, or on their order."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SLOPES, solve

seeded = settings(max_examples=6, derandomize=True, deadline=None, database=None)
VARIABLES = {"R": ("weibull", 10, 0.1), "G": ("normal", 2, 0.1), "Q": ("gumbel", 3, 0.3)}
METHODS = [{"method": name} for name in ("fosm", "form", "sorm")]
SAMPLING = [{"method": "monte_carlo", "samples": 200_000}, {"method": "subset", "samples": 4000}]


def problem(units=(1, 1, 1, 1), order="RGQ"):
    unit = dict(zip("RGQg", units, strict=True))
    tables = {n: {"dist": dist, "mean": mean * unit[n], "cov": cov} for n, (dist, mean, cov) in VARIABLES.items()}
    return {
        "variables": {name: tables[name] for name in order},
        "correlation": {"pairs": [["G", "Q", 0.3], ["R", "G", 0.2]]},
        "limit_states": {"g": "{g}*(R/{R} - G/{G} - Q/{Q})".format(**unit)},
    }


@pytest.mark.parametrize("options", METHODS + SAMPLING, ids=lambda options: options["method"])
@seeded
@given(powers=st.tuples(*[st.integers(-9, 11)] * 4))
def test_units(options, powers):
    units = 10.0 ** np.array(powers)
    plain, scaled = solve(problem(), **options), solve(problem(units), **options)
    for name, factor in [("pf", 1), ("dpf_dmean", units[:3]), ("dpf_dstd", units[:3]), ("dpf_drho", 1)]:
        np.testing.assert_allclose(scaled[name] * factor, plain[name], rtol=1e-4)


@pytest.mark.parametrize("options", [*METHODS, *SAMPLING, {"method": "auto"}], ids=lambda options: options["method"])
@pytest.mark.parametrize("order", ["QRG", "GQR"])
def test_order(options, order):
    first, other = solve(problem(), **options), solve(problem(order=order), **options).sel(variable=list("RGQ"))
    for name in ("pf", *SLOPES):
        sampled = f"{name}_se" in first
        allowed = 4 * np.hypot(first[f"{name}_se"], other[f"{name}_se"]) if sampled else 1e-3 * abs(first[name])
        assert (abs(first[name] - other[name]) < allowed).all()
    if "alpha" in first:
        np.testing.assert_allclose(other.alpha, first.alpha, atol=1e-4)
