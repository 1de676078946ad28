"""Monte Carlo's speed, in million samples a second, beside OpenTURNS and plain dask.array."""

from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import openturns as ot
from accuracy_peers import event
from dask.system import CPU_COUNT
from measuring import ROOF_TRUSS, monte_carlo_rate, roof_truss, seconds, table
from problems import PROBLEMS, Problem

OURS, THEIRS = 3 * 10**8, 4 * 10**6


def openturns_rate(problem: dict[str, Any]) -> float:
    """Its compiled formula, at the best of several block sizes and thread counts. It computes no sensitivities."""
    failure, rates = event(Problem(problem, 0, ""), "monte_carlo"), []
    for threads in (1, CPU_COUNT):
        ot.TBB.SetThreadsNumber(threads)
        for block in (10**3, 10**4, 10**5, 10**6):
            algorithm = ot.ProbabilitySimulationAlgorithm(failure, ot.MonteCarloExperiment())
            algorithm.setBlockSize(block)
            algorithm.setMaximumOuterSampling(THEIRS // block)
            algorithm.setMaximumCoefficientOfVariation(0)
            rates.append(THEIRS / seconds(algorithm.run, 2))
    return max(rates)


def dask_array_rate(samples: int = 2 * 10**7) -> float:
    """At the best of several chunk sizes, also without sensitivities."""

    def count(chunk: int) -> None:
        rng = da.random.default_rng(1)
        x = {n: rng.normal(v["mean"], v["std"], samples, chunks=chunk) for n, v in ROOF_TRUSS["variables"].items()}
        (roof_truss(**x) <= 0).sum().compute()

    return max(samples / seconds(lambda chunk=chunk: count(chunk), 2) for chunk in (10**5, 5 * 10**5, 2 * 10**6))


def rows() -> Iterator[tuple[str, float, str, float, float]]:
    def row(what: str, ours: float, peer: str, theirs: float) -> tuple[str, float, str, float, float]:
        return what, ours / 1e6, peer, theirs / 1e6, ours / theirs

    plain, arrays = monte_carlo_rate(ROOF_TRUSS, OURS), dask_array_rate()
    yield row("roof truss", plain, "OpenTURNS", openturns_rate(ROOF_TRUSS))
    yield row("roof truss", plain, "dask.array", arrays)
    for name in ("rp8", "rp14"):
        problem = PROBLEMS[name].study
        yield row(f"{name} (not normal)", monte_carlo_rate(problem, OURS), "OpenTURNS", openturns_rate(problem))
    function = ROOF_TRUSS | {"limit_states": {"g": roof_truss}}
    yield row("roof truss as a NumPy function", monte_carlo_rate(function, OURS // 3), "dask.array", arrays)
    with dask.config.set(num_workers=1):
        yield row(f"roof truss, {CPU_COUNT} threads", plain, "1 thread", monte_carlo_rate(ROOF_TRUSS, OURS))
    for sampler in ("lhs", "sobol"):
        yield row(f"roof truss, {sampler}", monte_carlo_rate(ROOF_TRUSS, OURS, sampler=sampler), "random", plain)
    pairs = [["l", "As", 0.3], ["l", "Ac", 0.3], ["As", "Ac", 0.3], ["Es", "Ec", 0.4], ["q", "l", 0.3]]
    correlated = monte_carlo_rate(ROOF_TRUSS | {"correlation": {"pairs": pairs}}, OURS)
    yield row("roof truss, correlated", correlated, "independent", plain)


if __name__ == "__main__":
    table(["problem", "ours", "beside", "theirs", "ratio"], rows())
