"""What sweeps, repeats and checkpoints cost, in seconds."""

import tempfile
from collections.abc import Iterator

import numpy as np
import openturns as ot
from accuracy_peers import event
from measuring import DEFLECTION, ROOF_TRUSS, STUDIES, command_footprint, seconds, study, table
from problems import Problem

import relia_dask as rd

LIMITS = np.linspace(0.028, 0.034, 1000)
SWEPT = ROOF_TRUSS | {"limit_states": {"g": f"limit - {DEFLECTION}"}, "sweep": {"limit": LIMITS}}


def openturns_form() -> None:
    """With the formula's symbolic gradient, and the solver that is its fastest here."""
    margin = event(Problem(ROOF_TRUSS, 0, ""), "form")
    vector = ot.CompositeRandomVector(margin.getFunction(), margin.getAntecedent())
    for limit in LIMITS:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(margin.getAntecedent().getMean())
        algorithm = ot.FORM(solver, ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.03 - limit))
        algorithm.run()
        algorithm.getResult().getEventProbability()


def stored(made: rd.Study) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rd.run(made, folder)


def rows() -> Iterator[tuple[object, ...]]:
    def row(what: str, ours: float, peer: str, theirs: float) -> tuple[object, ...]:
        return what, ours, peer, theirs, ours / theirs

    def timed(problem: dict[str, object], **options: object) -> float:
        return seconds(lambda: rd.run(study(problem, **options)), 2)

    one = timed(ROOF_TRUSS, method="monte_carlo", samples=1e9)
    yield row("1,000 points of 1e6 samples", timed(SWEPT, method="monte_carlo", samples=1e6), "one run of 1e9", one)
    for repeats, samples in ((10_000, 1e5), (2, 5e8)):
        found = timed(ROOF_TRUSS, method="monte_carlo", samples=samples, repeats=repeats)
        yield row(f"{repeats:,} repeats of {samples:.0e} samples", found, "one run of 1e9", one)
    yield row("1,000 points of FORM", timed(SWEPT, method="form"), "OpenTURNS in a loop", seconds(openturns_form, 2))
    for what, problem, samples in (("one run of 3e9", ROOF_TRUSS, 3e9), ("1,000 points of 3e6", SWEPT, 3e6)):
        made = study(problem, method="monte_carlo", samples=samples)
        pairs = [(seconds(lambda m=made: stored(m), 1), seconds(lambda m=made: rd.run(m), 1)) for _ in range(2)]
        with_store, without = np.min(pairs, axis=0).tolist()
        yield row(f"{what} samples, with a store", with_store, "without", without)


def growth() -> Iterator[tuple[object, ...]]:
    for points in (10_000, 100_000):
        settings = [f"sweep.limit={{start = 0.025, stop = 0.028, num = {points}}}", "analyses.mc.samples=2000"]
        arguments = [part for setting in settings for part in ("--set", setting)]
        yield f"{points:,}", *command_footprint(STUDIES / "roof_truss.toml", *arguments, children=False)


if __name__ == "__main__":
    table(["work", "ours", "beside", "theirs", "ratio"], rows())
    table(["points of 2,000 samples", "seconds", "MB in the driver and scheduler"], growth())
