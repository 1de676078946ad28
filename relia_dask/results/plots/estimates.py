"""What is known of Pf at each point: an estimate, only an upper bound, or nothing."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from relia_dask._types import Array
from relia_dask.results import views


@dataclass(frozen=True)
class Estimates:
    """Arrays of one shape. The interval's ends are NaN for a method that has none."""

    pf: Array
    low: Array
    high: Array
    status: Array

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        pf, low, high = (views.values_or_nan(result, name, "pf") for name in ("pf", "pf_low", "pf_high"))
        return cls(pf, low, high, result["status"].values)

    @classmethod
    def stack(cls, parts: Iterable["Estimates"]) -> Self:
        return cls(*(np.array(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, index: object) -> Self:
        return type(self)(*(np.asarray(column[index]) for column in vars(self).values()))

    def flat(self) -> Self:
        return type(self)(*map(np.ravel, vars(self).values()))

    @property
    def bounded(self) -> Array:
        """Where no failure was reached, so that a stored Pf of 0 is no estimate."""
        return ~(self.pf > 0) & (self.high > 0)

    @property
    def shown(self) -> Array:
        """The estimate, or else the bound."""
        return np.where(self.bounded, self.high, self.pf)

    @property
    def doubtful(self) -> Array:
        """Where there is a number that its method does not vouch for."""
        return np.asarray(~np.isnan(self.shown) & (self.status != "ok") & (self.status != "no_failures"))

    def gravest_first(self) -> Array:
        """Flat positions by falling Pf, with the unknown last.

        A bound goes before the largest estimate only if it is above that one's interval too. Otherwise "below 3.7/N"
        would head a sweep in which another point, with three failures in N, may be as high as 8.8/N.
        """
        bounded, shown = self.bounded.ravel(), np.nan_to_num(self.shown.ravel(), nan=-1.0)
        order = np.argsort(-shown, kind="stable")
        first = int(np.argmin(bounded[order]))
        if self.high.ravel()[order[first]] >= shown[order[0]]:
            order[: first + 1] = np.roll(order[: first + 1], 1)
        return order

    def worst(self) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(self.gravest_first()[0], self.pf.shape)))
