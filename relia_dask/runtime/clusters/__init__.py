"""The cluster that `relia run` starts or connects to. Nothing here is imported by a run from Python."""

from pathlib import Path

from relia_dask._schema import plain_name
from relia_dask.errors import StudyError, suggest
from relia_dask.runtime.clusters import config
from relia_dask.runtime.clusters.allocation import Mpi, Srun
from relia_dask.runtime.clusters.by_path import ByPath
from relia_dask.runtime.clusters.job_queue import QUEUES, JobQueue
from relia_dask.runtime.clusters.launcher import Launcher
from relia_dask.runtime.clusters.local import Local
from relia_dask.runtime.clusters.running_scheduler import RunningScheduler

KINDS: dict[str, type[Launcher]] = {"local": Local, **dict.fromkeys(QUEUES, JobQueue), "mpi": Mpi, "srun": Srun}


def _launcher(table: config.ClusterFile) -> Launcher:
    if plain_name(table.kind) in KINDS:
        return KINDS[plain_name(table.kind)](table)
    if "." in table.kind or ":" in table.kind:
        return ByPath(table)
    reason = f"unknown kind {table.kind!r}. {suggest(table.kind, KINDS)} Or give a cluster class as package.Class"
    raise StudyError(reason, ("kind",))


def choose(
    workers: int | None = None, cluster: Path | None = None, scheduler: str | None = None, timeout: float | None = None
) -> Launcher:
    """From the command's flags. Nothing is started yet."""
    if sum(flag is not None for flag in (workers, cluster, scheduler)) > 1:
        raise StudyError("give only one of --workers, --cluster and --scheduler")
    if cluster is not None:
        with config.read(cluster) as table:
            return _launcher(table.model_copy(update={"timeout": timeout or table.timeout}))
    if scheduler is not None:
        return RunningScheduler(config.ClusterFile(kind=scheduler, timeout=timeout))
    return Local(config.ClusterFile(kind="local", workers=workers, timeout=timeout))
