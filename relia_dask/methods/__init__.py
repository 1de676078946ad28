"""The methods: numerics only, with no clusters and no files."""

from typing import Any

from relia_dask.methods import (
    auto,
    form,
    fosm,
    global_sensitivity,
    importance_sampling,
    monte_carlo,
    sorm,
    subset,
    subset_importance,
)
from relia_dask.methods.base import Method

METHODS: dict[str, Method[Any]] = {
    "auto": auto.METHOD,
    "monte_carlo": monte_carlo.METHOD,
    "fosm": fosm.METHOD,
    "form": form.METHOD,
    "sorm": sorm.METHOD,
    "importance_sampling": importance_sampling.METHOD,
    "subset": subset.METHOD,
    "subset_importance": subset_importance.METHOD,
    "global_sensitivity": global_sensitivity.METHOD,
}
