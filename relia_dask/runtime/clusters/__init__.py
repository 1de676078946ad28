"""The cluster that `relia run` starts or connects to."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import dask
from dask.system import CPU_COUNT

from relia_dask.runtime.pool import Pool
from relia_dask.runtime.progress import Progress
from relia_dask.study.plan import Plan

_LOCAL_SETTINGS = {
    "distributed.worker.daemon": False,  # A model may start processes of its own,
    "distributed.scheduler.worker-ttl": None,  # or hold the GIL for an hour.
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Choice:
    workers: int | None


@contextmanager
def chosen(workers: int | None, cluster: Path | None, scheduler: str | None, timeout: float | None) -> Iterator[Choice]:
    """Checks the command's flags. It spans the whole command, whether or not there turns out to be work."""
    yield Choice(workers)


def _needs_processes(plan: Plan) -> bool:
    """Threads start at once and suit the kernels, which release the GIL; models and many short runs do not."""
    runs = [(len(plan.sweep) * a.repeats, a) for a in plan.analyses]
    evaluations = sum(count * a.options.planned_evaluations(len(plan.spec.variables)) for count, a in runs)
    in_python = sum(count * (1 if a.method.reduces(a.options) else 10) for count, a in runs)
    return bool(plan.models) or in_python > 5000 or (CPU_COUNT > 8 and evaluations > 5e7)


@contextmanager
def connect(choice: Choice, plan: Plan, progress: Progress) -> Iterator[Pool]:
    from distributed import Client, LocalCluster

    from relia_dask.runtime.client_pool import ClientPool

    processes = bool(choice.workers) or _needs_processes(plan)
    cores = choice.workers or CPU_COUNT
    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=cores if processes else 1,
            threads_per_worker=1 if processes else cores,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=None,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        progress.say(f"Running on a local cluster of {cores} {'processes' if processes else 'threads'}")
        yield ClientPool(client)
