"""Monte Carlo's speed, in million samples a second, beside OpenTURNS and plain dask.array.

A shared machine's speed drifts from minute to minute, so all contenders take turns, and each ratio is of one round.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import openturns as ot
from accuracy_peers import event
from dask.system import CPU_COUNT
from measuring import ROOF_TRUSS, roof_truss, seconds, study, table
from problems import PROBLEMS, Problem

import relia_dask as rd

ROUNDS, SAMPLES = 9, 3 * 10**8
PAIRS = [["l", "As", 0.3], ["l", "Ac", 0.3], ["As", "Ac", 0.3], ["Es", "Ec", 0.4], ["q", "l", 0.3]]

# Runs once, and returns the samples a second.
Rate = Callable[[], float]


def ours(problem: dict[str, Any], threads: int = CPU_COUNT, **options: Any) -> Rate:
    """Through `run`, with sensitivities."""
    made = study(problem, method="monte_carlo", samples=SAMPLES, **options)

    def rate() -> float:
        with dask.config.set(num_workers=threads):
            return SAMPLES / seconds(lambda: rd.run(made), 1)

    rate()  # Loads the kernels.
    return rate


def best(settings: list[Rate]) -> Rate:
    return max(settings, key=lambda rate: max(rate(), rate()))


def openturns(problem: dict[str, Any], samples: int = 4 * 10**6) -> Rate:
    """Its compiled formula, at the best of several block sizes and thread counts. It computes no sensitivities."""
    failure = event(Problem(problem, 0, ""), "monte_carlo")

    def rate(threads: int, block: int) -> float:
        ot.TBB.SetThreadsNumber(threads)
        algorithm = ot.ProbabilitySimulationAlgorithm(failure, ot.MonteCarloExperiment())
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(samples // block)
        algorithm.setMaximumCoefficientOfVariation(0)
        return samples / seconds(algorithm.run, 1)

    return best([partial(rate, threads, 10**power) for threads in (1, CPU_COUNT) for power in range(3, 7)])


def dask_array(samples: int = 2 * 10**7) -> Rate:
    """At the best of several chunk sizes, also without sensitivities."""

    def count(chunk: int) -> None:
        rng = da.random.default_rng(1)
        x = {n: rng.normal(v["mean"], v["std"], samples, chunks=chunk) for n, v in ROOF_TRUSS["variables"].items()}
        (roof_truss(**x) <= 0).sum().compute()

    def rate(chunk: int) -> float:
        return samples / seconds(lambda: count(chunk), 1)

    return best([partial(rate, chunk) for chunk in (10**5, 5 * 10**5, 2 * 10**6)])


def rows() -> Iterator[tuple[object, ...]]:
    plain, arrays = ours(ROOF_TRUSS), dask_array()
    rp8, rp14 = PROBLEMS["rp8"].study, PROBLEMS["rp14"].study
    function = ROOF_TRUSS | {"limit_states": {"g": roof_truss}}
    contests = [
        ("roof truss", plain, "OpenTURNS", openturns(ROOF_TRUSS)),
        ("roof truss", plain, "dask.array", arrays),
        ("roof truss as a NumPy function", ours(function), "dask.array", arrays),
        ("rp8 (not normal)", ours(rp8), "OpenTURNS", openturns(rp8)),
        ("rp14 (not normal)", ours(rp14), "OpenTURNS", openturns(rp14)),
        (f"roof truss, {CPU_COUNT} threads", plain, "1 thread", ours(ROOF_TRUSS, threads=1)),
        ("roof truss, lhs", ours(ROOF_TRUSS, sampler="lhs"), "random", plain),
        ("roof truss, sobol", ours(ROOF_TRUSS, sampler="sobol"), "random", plain),
        ("roof truss, correlated", ours(ROOF_TRUSS | {"correlation": {"pairs": PAIRS}}), "independent", plain),
    ]
    rounds = np.array([[(mine(), theirs()) for _, mine, _, theirs in contests] for _ in range(ROUNDS)]) / 1e6
    for (what, _, peer, _), (mine, theirs) in zip(contests, rounds.transpose(1, 2, 0), strict=True):
        ratios = mine / theirs
        spread = f"{ratios.min():.3g} to {ratios.max():.3g}"
        yield what, np.median(mine), peer, np.median(theirs), np.median(ratios), spread


if __name__ == "__main__":
    table(["problem", "ours", "beside", "theirs", "ratio", f"range in {ROUNDS} rounds"], rows())
