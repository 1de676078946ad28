"""What a reader must know before trusting the numbers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import xarray as xr

from relia_dask._types import Array
from relia_dask.results import views
from relia_dask.results.plots.estimates import Estimates
from relia_dask.results.plots.selection import coordinates
from relia_dask.results.report.tables import cut, interval_text, pf_text

_MOST_KINDS = 4
_LONGEST_LOG = 1400
_MOST_PAIRS = 6
# An approximation is remarked on once it lies this factor beyond a sampled interval.
_APART = 1.1
_COUNTED = {
    "safe": "They count as safe, so Pf and its interval may be too low.",
    "failure": "They count as failures.",
    "stop": "The run's message says what became of them.",
}


@dataclass(frozen=True)
class Caution:
    """A warning if it is `grave`, and otherwise a note."""

    analyses: tuple[str, ...]
    heading: str
    text: str
    grave: bool = True
    log: str = ""


def point_at(result: xr.Dataset, flat: int) -> str:
    index = dict(zip(views.swept(result), map(int, np.unravel_index(flat, result["pf"].shape)), strict=True))
    return cut(views.describe_point(coordinates(result, index)), 400)


def _where(result: xr.Dataset, count: int, flat: int, which: str = "such as") -> str:
    if not views.swept(result):
        return ""
    if count == 1:
        return f" at {point_at(result, flat)}"
    return f" at {count:,} of {result['pf'].size:,} points, {which} at {point_at(result, flat)}"


def _messages(name: str, result: xr.Dataset) -> Iterator[Caution]:
    """Messages that differ only in their numbers are given once, from the point with the largest Pf."""
    statuses, messages = result["status"].values.ravel(), result["message"].values.ravel()
    order = Estimates.of(result).gravest_first()
    for status in sorted(set(statuses.tolist()), key=lambda status: (status != "failed", status)):
        first, counts = dict[str, int](), Counter[str]()
        for flat in order[((statuses == status) & ((statuses != "ok") | (messages != "")))[order]].tolist():
            kind = "".join(filter(str.isalpha, messages[flat]))
            first.setdefault(kind, flat)
            counts[kind] += 1
        what, grave = ("note", False) if status == "ok" else (status, True)
        for kind, count in counts.most_common(_MOST_KINDS):
            heading = f"{name}: {what}{_where(result, count, first[kind])}"
            yield Caution((name,), heading, cut(messages[first[kind]], 1500), grave)
        if others := sum(count for _, count in counts.most_common()[_MOST_KINDS:]):
            text = "Their messages differ from those above; relia show STORE --csv gives them all."
            yield Caution((name,), f"{name}: {what} at {others:,} more points", text, grave)


def _invalid(name: str, result: xr.Dataset, policy: str) -> Iterator[Caution]:
    counts = result["invalid_count"].values.ravel()
    if counts.any():
        flat, half = int(counts.argmax()), _LONGEST_LOG // 2
        log = result["invalid_log"].values.item(flat) if "invalid_log" in result else ""
        if len(log) > _LONGEST_LOG:  # A log starts with the inputs, and tends to end with the cause.
            log = f"{log[:half]}\n…\n{log[-half:]}"
        heading = f"{name}: invalid evaluations{_where(result, int((counts > 0).sum()), flat, 'most')}"
        text = (
            f"{counts.sum():,} of {int(result['evaluations'].sum()):,} evaluations gave a NaN or crashed. "
            f"{_COUNTED[policy]} For all the logs that were kept: relia show STORE --invalid"
        )
        yield Caution((name,), heading, text, log=log)


def _ratio(above: Array, below: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.asarray(np.nan_to_num(above / below, nan=0.0))


def _contradictions(results: Mapping[str, xr.Dataset], found: Mapping[str, Estimates]) -> Iterator[Caution]:
    for a, b in combinations(found, 2):
        gap = np.maximum(_ratio(found[a].low, found[b].high), _ratio(found[b].low, found[a].high))
        if count := int((gap > 1).sum()):
            flat = int(gap.argmax())
            heading = f"{a} and {b} contradict each other{_where(results[a], count, flat, 'most')}"
            text = (
                f"Their 95% intervals do not overlap: {interval_text(found[a][flat])} against "
                f"{interval_text(found[b][flat])}. Chance alone does this in up to one comparison in twenty, and by a "
                "small margin. Otherwise one of them is wrong, as when a method misses a failure region; until that is "
                "settled, go by the higher."
            )
            yield Caution((a, b), heading, text)


def _departures(name: str, result: xr.Dataset, sampled: Mapping[str, Estimates]) -> Iterator[Caution]:
    """Where an approximation lies outside the interval of a sampling method."""
    pf, found = result["pf"].values.ravel(), Estimates.stack(sampled.values())
    for side, gaps, verdict in (
        ("below", _ratio(found.low, pf), "here it errs on the unsafe side"),
        ("above", _ratio(pf, found.high), "either it errs on the safe side or the sampling missed a failure region"),
    ):
        if count := int((gaps > _APART).any(axis=0).sum()):
            other, flat = divmod(int(gaps.argmax()), len(pf))
            heading = f"{name} is {side} the interval of {list(sampled)[other]}{_where(result, count, flat, 'most')}"
            text = (
                f"It gives {pf_text(pf[flat])} against {interval_text(found[other, flat])}. "
                f"{result.attrs['method'].upper()} is an approximation, and {verdict}."
            )
            yield Caution((name,), heading, text, grave=side == "below")


def cautions(tree: xr.DataTree, policy: str) -> list[Caution]:
    """The warnings, and then the notes."""
    results, found = views.analyses(tree), []
    if not tree.attrs["complete"]:
        text = "Its run was interrupted or is still going on. Run the study again to finish it, and write a new report."
        found.append(Caution((), "The store is incomplete", text))
    sampled = {name: Estimates.of(result).flat() for name, result in results.items() if "pf_high" in result}
    for name, result in results.items():
        found += [*_messages(name, result), *_invalid(name, result, policy)]
        found += _departures(name, result, sampled) if sampled and name not in sampled else []
    compared = list(_contradictions(results, sampled))
    if others := compared[_MOST_PAIRS:]:
        names = tuple(dict.fromkeys(name for caution in others for name in caution.analyses))
        compared[_MOST_PAIRS:] = [Caution(names, "More contradictions", f"They concern {', '.join(names)}.")]
    return sorted(found + compared, key=lambda caution: not caution.grave)
