"""Workers as jobs of a batch system, through dask-jobqueue."""

import logging
import shlex
import shutil
import subprocess
import time
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_timedelta

from relia_dask import _signals
from relia_dask._schema import plain_name
from relia_dask.errors import RunError, StudyError, listing
from relia_dask.runtime.clusters.config import ClusterFile, check_options, keywords
from relia_dask.runtime.clusters.launcher import (
    LOOPBACK,
    WORKER_SETTINGS,
    Launcher,
    ending,
    open_client,
    optional,
    quiet_logs,
    scale,
)
from relia_dask.runtime.progress import Progress
from relia_dask.study.plan import Plan

if TYPE_CHECKING:
    from distributed import Client

QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
    "moab": "MoabCluster",
    "oar": "OARCluster",
}


def _export(key: str, value: Any) -> str:
    return f"export DASK_{key.upper().replace('.', '__').replace('-', '_')}={shlex.quote(repr(value))}"


class JobQueue(Launcher):
    default_timeout = 12 * 3600.0
    where_to_look = "see whether the jobs are still queued, and their logs if they are not"

    def __init__(self, table: ClusterFile) -> None:
        super().__init__(table)
        self._queue = plain_name(table.kind)
        self._class = getattr(optional("dask_jobqueue", "jobqueue"), QUEUES[self._queue])
        check_options(table, keywords(self._class.__init__, self._class.job_cls))
        if not (table.workers or table.max_workers):
            raise StudyError("is missing; give the number of worker processes, or max_workers", ("workers",))
        for key in ("cores", "memory"):
            if self._setting(key) is None:
                raise StudyError(f"is missing; give the {key} of each job", ("options", key))
        try:
            self.job_script()
        except (ValueError, TypeError, ZeroDivisionError, AttributeError) as error:
            reason = f"do not make a job: {error}. cores and processes are whole numbers, and memory is like '8GB'"
            raise StudyError(reason, ("options",)) from None
        self._alive: dict[str, float] = {}
        self._asked = time.monotonic()

    def _setting(self, key: str) -> Any:
        """From the cluster file, or else from the site's own configuration of dask-jobqueue."""
        return self.table.options.get(key, dask.config.get(f"jobqueue.{self._queue}.{key}", None))

    def _list(self, key: str) -> list[str]:
        found = self._setting(key) or []
        if not isinstance(found, list):
            raise StudyError("must be a list in [brackets]", ("options", key))
        return found

    def _options(self) -> dict[str, Any]:
        settings = WORKER_SETTINGS | self.table.dask_settings
        arguments = self._list("worker_extra_args")
        return self.table.options | {
            "processes": self._setting("processes") or self._setting("cores"),  # Python models hold the GIL.
            "job_script_prologue": [*map(_export, settings, settings.values()), *self._list("job_script_prologue")],
            "worker_extra_args": ["--dashboard-address", LOOPBACK, *arguments],
            "scheduler_options": {"dashboard_address": LOOPBACK, **(self._setting("scheduler_options") or {})},
        }

    def job_script(self) -> str:
        job, known = self._class.job_cls, set(keywords(self._class.job_cls)) - {"name", "security"}
        options = {key: value for key, value in self._options().items() if key in known}
        return str(job("tcp://SCHEDULER", name="NAME", **options).job_script())

    def _start(self, stack: ExitStack, plan: Plan, progress: Progress) -> "Client":
        command = shlex.split(self._class.job_cls.submit_command)[0]
        if not shutil.which(command):
            raise RunError(f"{command} is not on the PATH; start the run on a machine that can submit jobs")
        with _signals.held(), _signals.deaf_children():
            self._cluster = self._class(**{"silence_logs": logging.CRITICAL, **self._options()})
            ending(stack, self._cluster.close)
        with quiet_logs():
            self._cluster.sync(self._submit)
        progress.say(f"Submitted to {self.table.kind}: job(s) {listing(self._job_ids())}")
        scale(self._cluster, self.table)
        return open_client(stack, self._cluster)

    async def _submit(self) -> None:
        """Awaited, because `scale` alone would only log that the batch system refused the job."""
        self._cluster.scale(self.table.workers or 1)
        await self._cluster

    def _job_ids(self) -> list[str]:
        return sorted(str(job.job_id) for job in list(self._cluster.workers.values()) if job.job_id)

    def _tend(self, progress: Progress) -> None:
        now, cluster = time.monotonic(), self._cluster
        names = {str(worker["name"]) for worker in list(cluster.scheduler_info["workers"].values())}
        jobs = {job: spec.get("group", [""]) for job, spec in list(cluster.worker_spec.items())}
        self._alive = {job: seen for job, seen in self._alive.items() if job in jobs}
        self._alive |= {job: now for job, group in jobs.items() if any(job + suffix in names for suffix in group)}
        # A job that reaches its time limit or is pre-empted would otherwise be missing for the rest of the night.
        patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        if ended := [job for job, seen in self._alive.items() if now - seen > patience]:
            progress.say(f"{len(ended)} job(s) ended; submitting others in their place")
            try:
                with quiet_logs(), self.explained("submit a job"):
                    cluster.sync(cluster.scale_down, ended)
                    if not self.table.max_workers:
                        cluster.sync(self._submit)
            except RunError as error:
                progress.say(f"Warning: {error}")
        if self._queue == "slurm" and not self._alive and now - self._asked > patience:
            self._asked = now
            self._refuse_if_all_ended()

    def _refuse_if_all_ended(self) -> None:
        """Jobs that fail at once, for want of a module say, should not be waited for all night."""
        with suppress(OSError, subprocess.SubprocessError):
            jobs = self._job_ids()
            command = ["squeue", "--noheader", "--format=%i", f"--jobs={','.join(jobs)}"]
            queued = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
            gone = not queued.stdout.strip() and (queued.returncode == 0 or "Invalid job id" in queued.stderr)
            if jobs and gone:
                logs = self._setting("log_directory") or "this directory, as slurm-JOB.out"
                raise RunError(f"job(s) {listing(jobs)} ended, and no worker came from them. The logs are in {logs}")
