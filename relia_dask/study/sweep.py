"""The points of a study: the grid of its swept parameters, times its cases."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relia_dask.errors import StudyError, under
from relia_dask.study.cases import CaseTable
from relia_dask.study.schema import MAX_POINTS, Range


def _values(axis: list[float] | Range) -> list[float]:
    if isinstance(axis, Range):
        if axis.log and axis.start * axis.stop <= 0:
            raise StudyError("with log = true, start and stop must have the same sign and not be 0")
        spaced = (np.geomspace if axis.log else np.linspace)(axis.start, axis.stop, axis.num).tolist()
        # Rounded to what one would type, so that .sel(x=0.06) finds it and a wider range has the same points.
        noise = 0.0 if axis.log else 1e-14 * max(abs(axis.start), abs(axis.stop))
        typed = ((value, float(f"{value:.10g}")) for value in spaced)
        axis = [0.0 if abs(v) < noise else t if abs(t - v) <= max(noise, 1e-14 * abs(v)) else v for v, t in typed]
    if len(set(axis)) < len(axis):
        raise StudyError("has the same value twice; list each once")
    return axis


@dataclass(frozen=True)
class Sweep:
    """The dimension `case` comes first, and then the swept parameters in the order written."""

    axes: dict[str, list[float]]
    cases: CaseTable | None = None

    @classmethod
    def of(cls, axes: Mapping[str, list[float] | Range], cases: CaseTable | None) -> "Sweep":
        size = math.prod(axis.num if isinstance(axis, Range) else len(axis) for axis in axes.values())
        size *= len(cases.labels) if cases else 1
        if size > MAX_POINTS or len(axes) > 20:
            reason = f"{size:,} points in {len(axes)} dimensions are over the limit of {MAX_POINTS:,} in 20"
            raise StudyError(f"{reason}; split the study", ("sweep",))
        values = {}
        for name, axis in axes.items():
            with under("sweep", name):
                if cases and name in cases.columns:
                    raise StudyError("is also a column of the case table; keep one of the two")
                values[name] = _values(axis)
        return cls(values, cases)

    @cached_property
    def coordinates(self) -> dict[str, list[str] | list[float]]:
        return {**({"case": self.cases.labels} if self.cases else {}), **self.axes}

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates.values()))

    @property
    def names(self) -> list[str]:
        return [*(self.cases.columns if self.cases else ()), *self.axes]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def point(self, index: int) -> dict[str, float]:
        """The values of the parameters that vary, at a position in the flattened grid."""
        values = {}
        for name, axis in reversed(self.axes.items()):
            index, position = divmod(index, len(axis))
            values[name] = axis[position]
        if self.cases:
            values |= {name: column[index] for name, column in self.cases.columns.items()}
        return values

    def describe(self, index: int) -> str:
        case = [f"case {self.cases.labels[index * self.shape[0] // len(self)]!r}"] if self.cases else []
        return ", ".join([*case, *(f"{name} = {value:g}" for name, value in reversed(self.point(index).items()))])
