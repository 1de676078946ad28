"""Turns what the exploration found into a mixture to sample from, over rounds of drawing and refitting."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from relia_dask._types import Array
from relia_dask.methods.auto.explore import Batch, Findings, farthest
from relia_dask.methods.auto.fitting import clusters, denoised, fit_gaussian, fit_shell
from relia_dask.methods.auto.probe import Probe
from relia_dask.methods.proposals import FEW_VARIABLES, Component, Gaussian, Mixture, Shell, log_sum, squares
from relia_dask.methods.weighted import effective_count

_DEFENCE = 0.15
_MOST_ROUNDS = 10
# Weights are capped at this many times Pf when proposals are compared, so that a negligible region cannot decide.
_WEIGHT_CAP = 3000.0

# Shares of the regions' own densities, one density for all failures, and a shell. None is ever left out.
BLENDS = {
    "regions": (0.94, 0.03, 0.03),
    "regions and a wide density": (0.6, 0.35, 0.05),
    "regions and a shell": (0.55, 0.05, 0.4),
    "one wide density": (0.1, 0.85, 0.05),
    "a shell": (0.04, 0.04, 0.92),
}
_LEARNING_BLEND = np.array([0.65, 0.25, 0.1])


@dataclass(frozen=True)
class Region:
    """`mass` is its share of Pf, and `anchor` its design point if it has one."""

    shape: Gaussian
    mass: float
    anchor: Array | None = None


@dataclass(frozen=True)
class Proposal:
    """`pf` is the search's own estimate, and `effective` how many equal points its last rounds were worth."""

    mixture: Mixture
    blend: str
    regions: int
    anchored: int
    pf: float
    effective: float


class _Pool:
    """Every failure so far, weighted as if drawn from all the batches' densities together (Cornuet et al., 2012)."""

    def __init__(self, dimension: int) -> None:
        self.batches: list[Batch] = []
        self.u, self.log_weights = np.empty((0, dimension)), np.empty(0)

    def add(self, batch: Batch) -> None:
        def log_count(source: Batch, u: Array) -> Array:
            return np.asarray(np.log(source.size) + source.mixture.log_ratio(u))

        self.batches.append(batch)
        earlier = np.logaddexp(-self.log_weights, log_count(batch, self.u))
        fresh = log_sum(np.array([log_count(source, batch.failures) for source in self.batches]))
        self.u, self.log_weights = np.concatenate([self.u, batch.failures]), -np.concatenate([earlier, fresh])

    @property
    def log_pf(self) -> float:
        return float(log_sum(self.log_weights))

    @property
    def shares(self) -> Array:
        return np.exp(self.log_weights - self.log_pf)

    def burdens(self, log_ratio: Array) -> Array:
        """The weight over Pf that points would have under a density with this ln(h/f)."""
        return np.exp(np.minimum(-log_ratio - self.log_pf, np.log(_WEIGHT_CAP)))


class _Model:
    def __init__(self, regions: list[Region], whole: Gaussian | None, shell: Shell | None) -> None:
        self.regions, self.whole, self.shell = regions, whole, shell

    def families(self, evenness: float) -> list[list[tuple[Component, float]]]:
        """The three families' parts, each summing to 1 or empty. Regions get their masses to the power `evenness`."""
        shares = np.array([region.mass for region in self.regions]) ** evenness
        parts = [zip((region.shape for region in self.regions), shares / shares.sum(), strict=True)]
        parts.append(zip([self.whole] if self.whole else [], [1.0], strict=False))
        gaussians = [[part for shape, share in family for part in defended(shape, share)] for family in parts]
        return [*gaussians, [(self.shell, 1.0)] if self.shell else []]

    def mixture(self, blend: Array, evenness: float) -> Mixture:
        families = zip(self.families(evenness), blend, strict=True)
        return Mixture.of([(part, share * weight) for family, weight in families for part, share in family])


def defended(shape: Gaussian, share: float) -> list[tuple[Component, float]]:
    return [(shape, (1 - _DEFENCE) * share), (shape.widened(), _DEFENCE * share)]


def refine(probe: Probe, found: Findings) -> Proposal | None:
    """The proposal, or nothing if no round's points failed."""
    dimension = probe.dimension
    pool = _Pool(dimension)
    for batch in [found.survey, *(found.sweeps if dimension <= FEW_VARIABLES else [])]:
        pool.add(batch)
    model = _first_model(found, pool)
    blend, spread, worths, rounds = "regions", np.inf, [0.0], 0
    while rounds < _MOST_ROUNDS and (model.regions or model.whole):
        size = probe.size(768 + 6 * min(dimension, 128) + 24 * min(len(model.regions), 40))
        if probe.left < (size if rounds >= 2 else 64):
            break
        size = min(size, probe.left // 64 * 64)
        mixture = model.mixture((np.array(BLENDS[blend]) + _LEARNING_BLEND) / 2, 0.3)
        u, mixture = mixture.place(probe.normals(size, mixture.columns))
        failures = u[probe.g(u) <= 0]
        pool.add(Batch(mixture, size, failures))
        rounds += 1
        if not len(failures):
            if rounds >= 2:
                break
            continue
        log_weights = -mixture.log_ratio(failures)
        worths.append(effective_count(np.exp(log_weights - log_weights.max())))
        before = spread
        blend, spread = _best_blend(model, pool, failures, log_weights)
        model, grew = _refit(model, pool, found)
        settled = spread < 4 or spread > 0.75 * before
        if rounds >= 2 and not grew and settled and worths[-1] > size / 25:
            break
    if not len(pool.u) or not model.regions:
        return None
    anchored = sum(region.anchor is not None for region in model.regions)
    mixture = model.mixture(np.array(BLENDS[blend]), 0.75)
    return Proposal(mixture, blend, len(model.regions), anchored, float(np.exp(pool.log_pf)), max(worths[-2:]))


def _first_model(found: Findings, pool: _Pool) -> _Model:
    anchors, level = found.anchors, found.descent
    masses = special.ndtr(-np.sqrt(squares(anchors.points)))
    regions = [Region(Gaussian.at(at), mass, at) for at, mass in zip(anchors.points, masses, strict=True)]
    usual = max(masses, default=1.0)
    whole = shell = None
    few = pool.u.shape[1] <= FEW_VARIABLES
    if len(particles := level.u[level.g <= 0]):
        families = np.bincount(level.ancestors[level.g <= 0])
        worth = min(len(particles), max(2 * effective_count(families), 25 if few else 8))
        whole = fit_gaussian(particles, np.zeros(len(particles)), np.ones(len(particles)), worth=worth)
        shell = fit_shell(particles, np.zeros(len(particles)))
        if anchors.explains(particles).mean() < 0.7:
            regions.append(Region(whole, usual))
    if len(found.strays) and (anchors.lost or not regions):
        for rows in clusters(found.strays, 16):
            regions.append(Region(Gaussian.at(_drawn_in(found.strays[rows], found.beta)), usual))
    model = _Model(regions, whole, shell)
    if len(pool.u) >= 10 and regions and found.sweeps and few:
        model.regions += _new_regions(model.mixture(np.array([1.0, 0, 0]), 0.75), pool, usual)
        model.shell = model.shell or fit_shell(pool.u, pool.log_weights)
    return model


def _drawn_in(strays: Array, beta: float) -> Array:
    """Where the region that these far failures belong to probably begins."""
    count, dimension = strays.shape
    centre = strays.mean(axis=0)
    if dimension <= FEW_VARIABLES:
        return np.asarray(centre * min(1, np.quantile(strays @ centre, 0.1) / (centre @ centre)))
    centre = denoised(centre, float(squares(strays).mean()) / dimension / count)
    length = float(np.linalg.norm(centre))
    return np.asarray(centre * min(0.85, farthest(beta) / length) if length else centre)


def _best_blend(model: _Model, pool: _Pool, failures: Array, log_weights: Array) -> tuple[str, float]:
    """The blend with the least second moment on the latest failures, which the model has not been fitted to."""
    absent = np.full(len(failures), -np.inf)
    ratios = np.array([Mixture.of(parts).log_ratio(failures) if parts else absent for parts in model.families(0.75)])
    shares = np.exp(log_weights - log_sum(log_weights))
    spreads = {
        name: float(shares @ pool.burdens(log_sum(ratios + np.log(blend)[:, None]))) for name, blend in BLENDS.items()
    }
    # Sobol points gain most under the regions' own densities, so another blend has to be clearly better.
    best = min(spreads, key=lambda name: spreads[name] * (0.7 if name == "regions" else 1))
    return best, spreads[best]


def _refit(model: _Model, pool: _Pool, found: Findings) -> tuple[_Model, bool]:
    """One step of expectation-maximisation; then regions are dropped where needless and added where lacking."""
    dimension, shares = pool.u.shape[1], pool.shares
    ratios = _region_ratios(model.regions, pool.u)
    regions = []
    for region, membership in zip(model.regions, np.exp(ratios - log_sum(ratios)), strict=True):
        rows = np.flatnonzero(membership > 0.02)
        if len(rows):
            shape = fit_gaussian(pool.u[rows], pool.log_weights[rows], membership[rows], region.anchor)
            regions.append(Region(shape, max(float(membership @ shares), 1e-12), region.anchor))
    whole = fit_gaussian(pool.u, pool.log_weights, np.ones(len(shares)))
    model = _Model(_needed(regions, pool) or [Region(whole, 1.0)], whole, fit_shell(pool.u, pool.log_weights))
    added = []
    if dimension <= FEW_VARIABLES and len(model.regions) < 40:
        added = _new_regions(model.mixture(_LEARNING_BLEND, 0.75), pool, 1.0)
    model.regions += added
    return model, bool(added)


def _region_ratios(regions: list[Region], u: Array) -> Array:
    """ln(share h/f) for each region, shaped (region, point)."""
    shares = np.array([region.mass for region in regions]) ** 0.75
    ratios = [Mixture.of(defended(region.shape, 1.0)).log_ratio(u) for region in regions]
    return np.asarray(np.array(ratios) + np.log(shares / shares.sum())[:, None])


def _needed(regions: list[Region], pool: _Pool) -> list[Region]:
    """Drops each region without which the second moment is hardly larger, those with no design point first."""
    if len(regions) < 2:
        return regions
    ratios = np.exp(np.minimum(_region_ratios(regions, pool.u) + pool.log_pf, 200))
    portions = np.array([region.mass for region in regions]) ** 0.75
    portions /= portions.sum()
    kept, shares = np.ones(len(regions), bool), pool.shares

    def spread() -> float:
        return float(shares @ (1 / np.maximum(kept @ ratios / (kept @ portions), 1 / _WEIGHT_CAP)))

    least = spread()
    for index in sorted(range(len(regions)), key=lambda k: (regions[k].anchor is not None, regions[k].mass)):
        if kept.sum() > 1:
            kept[index] = False
            without = spread()
            kept[index] = without > least * (1.02 if regions[index].anchor is not None else 1.1)
            least = least if kept[index] else min(least, without)
    total = sum(region.mass for region, keep in zip(regions, kept, strict=True) if keep)
    return [replace(region, mass=region.mass / total) for region, keep in zip(regions, kept, strict=True) if keep]


def _new_regions(mixture: Mixture, pool: _Pool, total_mass: float) -> list[Region]:
    """Unit densities at the failures that would add most to the variance because the mixture hardly reaches them."""
    log_ratio, shares = mixture.log_ratio(pool.u), pool.shares
    added: list[Region] = []
    while len(added) < 6:
        burdens = pool.burdens(log_ratio)
        excess = np.where(burdens > 40, shares * burdens, 0)
        if excess.sum() < 0.3:
            break
        shape = Gaussian.at(pool.u[excess.argmax()])
        better = np.logaddexp(log_ratio, shape.log_ratio(pool.u) + np.log(0.05))
        gained = float(shares @ (better > log_ratio + 1))
        if shares @ (burdens - pool.burdens(better)) < 0.15:
            break
        added.append(Region(shape, max(gained, 1e-3) * total_mass))
        log_ratio = better
    return added
