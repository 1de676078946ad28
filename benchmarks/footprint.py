"""The start-up time and the peak memory of `relia run`, with its scheduler and workers."""

import subprocess
import sys
from collections.abc import Iterator

from measuring import STUDIES, command_footprint, seconds, table

ROOF = STUDIES / "roof_truss.toml"


def grid_memory(outer: float, inner: float) -> float:
    analyses = f'analyses={{grid = {{method = "global_sensitivity", outer = {outer}, inner = {inner}}}}}'
    return command_footprint(STUDIES / "ishigami.toml", "--set", analyses)[1]


def rows() -> Iterator[tuple[object, ...]]:
    run = min(command_footprint(ROOF, "--set", "analyses.mc.samples=1e6")[0] for _ in range(5))
    imports = [sys.executable, "-c", "import dask.array, distributed, xarray, zarr, numba"]
    base = seconds(lambda: subprocess.run(imports, check=True), 5)
    yield "seconds, 1e6 samples", run, "importing its libraries", base, run / base
    small, large = (command_footprint(ROOF, "--set", f"analyses.mc.samples={n}")[1] for n in (1e8, 1e10))
    yield "MB, 1e10 samples", large, "1e8 samples", small, large / small
    small, large = grid_memory(1e4, 1e5), grid_memory(1e5, 1e6)
    yield "MB, grid of 1e5 by 1e6", large, "1e4 by 1e5", small, large / small


if __name__ == "__main__":
    table(["measure", "ours", "beside", "theirs", "ratio"], rows())
