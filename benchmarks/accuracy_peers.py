"""OpenTURNS's rare-event methods on the standard problems, each with the library's defaults but for its size."""

import math
import re
from typing import Any

import openturns as ot
from problems import Problem

_ALGORITHMS = {
    "ot_subset": ot.SubsetSampling,
    "ot_cross_entropy": ot.StandardSpaceCrossEntropyImportanceSampling,
    "ot_nais": ot.NAIS,
}
_MOST_LEVELS = 30


def _marginal(table: dict[str, Any]) -> Any:
    if table["dist"] == "uniform":
        return ot.Uniform(table["lower"], table["upper"])
    if table["dist"] == "exponential":
        return ot.Exponential(1 / table["mean"])
    if table["dist"] == "normal":
        return ot.Normal(table["mean"], table["std"])
    family = {"lognormal": ot.LogNormalMuSigma, "gumbel": ot.GumbelMuSigma}[table["dist"]]
    return family(table["mean"], table["std"]).getDistribution()


def _formula(study: dict[str, Any]) -> str:
    """The system's limit state in the language of OpenTURNS's compiled formulas."""
    modes = study["limit_states"]
    failure = study.get("system", {}).get("failure", "series")
    if failure in ("series", "parallel"):
        cut_sets = [list(modes)] if failure == "parallel" else [[name] for name in modes]
    else:
        cut_sets = [re.findall(r"g\d+", part) for part in failure.split(" or ")]

    def fold(function: str, terms: list[str]) -> str:
        return terms[0] if len(terms) == 1 else f"{function}({', '.join(terms)})"

    text = fold("min", [fold("max", [modes[name] for name in cut]) for cut in cut_sets])
    return text.replace("where(", "if(").replace("pi", "pi_")


def event(problem: Problem, method: str) -> Any:
    variables = problem.study["variables"]
    inputs = ot.RandomVector(ot.JointDistribution([_marginal(table) for table in variables.values()]))
    g = ot.SymbolicFunction(list(variables), [_formula(problem.study)])
    if method == "ot_nais" and any(table["dist"] != "normal" for table in variables.values()):
        # It refuses bounded variables, so it gets the problem in standard normal space.
        g = ot.ComposedFunction(g, inputs.getDistribution().getInverseIsoProbabilisticTransformation())
        inputs = ot.RandomVector(ot.Normal(len(variables)))
    return ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.LessOrEqual(), 0.0)


def level_size(method: str, failure: Any, budget: int) -> int:
    """The points a level at which a run takes about `budget` evaluations, by the levels of a trial."""
    pf, _, _, evaluations = run(method, failure, 2000, seed=10**6)
    return budget * 2000 // evaluations if pf > 0 else 2000


def run(method: str, failure: Any, size: int, seed: int, blocks: int = 1) -> tuple[float, float, float, int]:
    """Pf, the ends of its 95% interval, and the evaluations. Pf is NaN where the library gave up or did not end."""
    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    algorithm, g = _ALGORITHMS[method](failure), failure.getFunction()
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(size // blocks)
    before = g.getEvaluationCallsNumber()

    def endless() -> bool:
        return bool(g.getEvaluationCallsNumber() - before >= _MOST_LEVELS * size)

    if method != "ot_subset":
        algorithm.setStopCallback(endless)
    try:
        algorithm.run()
        result = algorithm.getResult()
        pf, half = math.nan if endless() else result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    except (RuntimeError, TypeError, ValueError):
        pf = half = math.nan
    return pf, pf - half, pf + half, g.getEvaluationCallsNumber() - before
