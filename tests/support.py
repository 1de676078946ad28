"""Problems with known answers, and ways to run the product, that many tests share."""

import importlib.util
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import relia_dask as rd

ROOT = Path(__file__).parents[1]
RELIA = [sys.executable, "-m", "relia_dask"]


def normal(mean=0.0, std=1.0):
    return {"dist": "normal", "mean": mean, "std": std}


ROOF_TRUSS = {
    "variables": {
        "q": normal(2e4, 1400),
        "l": normal(12, 0.12),
        "As": normal(9.82e-4, 5.892e-5),
        "Ac": normal(0.04, 0.0048),
        "Es": normal(1e11, 6e9),
        "Ec": normal(2e10, 1.2e9),
    },
    "limit_states": {"g": "0.03 - q*l^2/2*(3.81/(Ac*Ec) + 1.13/(As*Es))"},
}
# By quadrature.
ROOF_TRUSS_PF = 0.00935976
ROOF_TRUSS_DPF_DMEAN = [1.10529e-05, 0.0403689, -185.83, -2.12509, -1.82485e-12, -3.76342e-12]
ROOF_TRUSS_DPF_DSTD = [1.58826e-05, 0.018003, 204.668, 2.52838, 2.00977e-12, 2.00071e-12]


SLOPES = "dpf_dmean", "dpf_dstd", "dpf_drho"
LINEAR = {
    "variables": dict.fromkeys(("x1", "x2", "x3"), normal(83.5, 10.02)) | {"x4": normal(150, 37.5)},
    "correlation": {"pairs": [["x1", "x2", 0.3], ["x3", "x4", -0.4], ["x1", "x3", 0]]},
    "limit_states": {"g": "4*x1 - 3.9998*x2 + 4*x3 - x4"},
}
LOGNORMALS = {
    "variables": {
        "R": {"dist": "lognormal", "mean": 300, "std": 30},
        "S": {"dist": "lognormal", "mean": 170, "std": 34},
    },
    "correlation": {"pairs": [["R", "S", 0.3]]},
    "limit_states": {"g": "R - S"},
}


def _exact(problem, beta):
    """Pf and its sensitivities, by differences of a closed form for beta in the means, stds and correlations."""
    tables = problem["variables"].values()
    theta = [[v["mean"] for v in tables], [v["std"] for v in tables], [p[2] for p in problem["correlation"]["pairs"]]]
    theta = [np.array(part, float) for part in theta]

    def pf(k, step):
        return special.ndtr(-beta(*theta[:k], theta[k] + step, *theta[k + 1 :]))

    slopes = [[(pf(k, h) - pf(k, -h)) / 2e-5 for h in 1e-5 * np.eye(len(theta[k]))] for k in range(3)]
    return {"pf": pf(0, 0), **dict(zip(SLOPES, map(np.array, slopes), strict=True))}


def exact_linear():
    def beta(mean, std, rho):
        a = np.array([4, -3.9998, 4, -1])
        s = a * std
        return a @ mean / np.sqrt(s @ s + 2 * rho @ [s[0] * s[1], s[2] * s[3], s[0] * s[2]])

    return _exact(LINEAR, beta)


def exact_lognormals():
    def beta(mean, std, rho):
        variances, covariance = np.log1p((std / mean) ** 2), np.log1p(rho[0] * np.prod(std / mean))
        return (np.log(mean) - variances / 2) @ [1, -1] / np.sqrt(variances.sum() - 2 * covariance)

    return _exact(LOGNORMALS, beta)


def solve(problem, seed=1, **options):
    """One analysis of a problem, as a Dataset."""
    return rd.run(rd.Study(**problem, seed=seed, analyses={"it": options}))["it"].to_dataset()


def errors_off(result, name, right):
    """The largest distance from the right value, in reported standard errors; NaN if any is missing."""
    return float(np.max(np.abs(result[name].values - right) / result[f"{name}_se"].values))


def relia(*arguments, cwd, env=None, timeout=200):
    """The real command, in a process of its own."""
    return subprocess.run(
        [*RELIA, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        check=False,
    )


@contextmanager
def running(command, **options):
    """A process in a group of its own, which is killed on leaving."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen(list(map(str, command)), start_new_session=True, text=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def needs(module):
    """Skips without importing it: dask_jobqueue would take over Ctrl-C."""
    if importlib.util.find_spec(module) is None:
        pytest.skip(f"{module}, of the extra `servers`, is not installed")


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
