"""What every kind of model has in common."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from relia_dask._types import Array


class PointError(Exception):
    """Ends one run with the status "failed". The other points of a study go on."""

    def __init__(self, message: str, log: str = "") -> None:
        super().__init__(message, log)
        self.message, self.log = message, log


class ModelError(PointError):
    """A model is set up wrongly, so that no policy for invalid points applies."""


class InvalidError(PointError):
    """A NaN or a crash, under the policy "stop"."""


@dataclass(frozen=True)
class Batch:
    """A model's arguments: `values` of the `names` that vary, shaped (name, point), and the `fixed` ones."""

    names: tuple[str, ...]
    values: Array
    fixed: Mapping[str, float]
    stop_at_crash: bool = False

    def __len__(self) -> int:
        return int(self.values.shape[1])

    def take(self, points: slice | Array) -> "Batch":
        return replace(self, values=self.values[:, points])

    def point(self, index: int) -> dict[str, float]:
        return {**self.fixed, **dict(zip(self.names, self.values[:, index].tolist(), strict=True))}


@dataclass
class Outputs:
    """`values` are shaped (output, point), and NaN at the points in `crashes`, whose text is a cause and then a log.

    With `stop_at_crash` the points after the first crash may be left NaN, untried.
    """

    values: Array
    crashes: dict[int, str] = field(default_factory=dict)

    @classmethod
    def blank(cls, outputs: int, points: int) -> "Outputs":
        return cls(np.full((outputs, points), np.nan))

    def put(self, start: int, part: "Outputs") -> None:
        self.values[:, start : start + part.values.shape[1]] = part.values
        self.crashes |= {start + index: text for index, text in part.crashes.items()}


class Crash(Exception):
    """One evaluation gave no answer."""


class Model:
    name: str
    outputs: tuple[str, ...]
    vectorized = False
    # Whether its outputs are read from text, with few digits, at a cost that is never small.
    external = False

    def __call__(self, batch: Batch) -> Outputs:
        found = Outputs.blank(len(self.outputs), len(batch))
        for index in range(len(batch)):
            try:
                found.values[:, index] = self.at(batch.point(index))
            except Crash as crash:
                found.crashes[index] = without_secrets(str(crash))
                if batch.stop_at_crash:
                    break
        return found

    def at(self, point: Mapping[str, float]) -> list[float]:
        raise NotImplementedError

    def arguments(self, everything: tuple[str, ...]) -> dict[str, bool]:
        """The names that it takes, and whether each is required. `everything` is for one that takes any name."""
        raise NotImplementedError

    def fingerprint(self) -> dict[str, str]:
        """Digests of the files and code that decide its outputs."""
        raise NotImplementedError


Caller = Callable[[Model, Batch], Outputs]


def call_here(model: Model, batch: Batch) -> Outputs:
    return model(batch)


def without_secrets(text: str) -> str:
    """Blanks the values of environment variables that look like credentials, since a solver may print them."""
    for name, value in os.environ.items():
        if len(value) >= 6 and re.search("SECRET|TOKEN|PASSW|CREDENTIAL|_KEY", name.upper()):
            text = text.replace(value, "***")
    return text.encode(errors="replace").decode()
