"""Many workers on one machine: how busy a slow model keeps them, and what each task costs the scheduler and driver.

The model sleeps, so that the workers need no cores and only the overhead is measured.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil
from distributed import Client, LocalCluster
from measuring import ROOF_TRUSS, roof_truss, study, table

import relia_dask as rd

SLEEP = 0.05


def slow(q: float, l: float, As: float, Ac: float, Es: float, Ec: float) -> Any:  # noqa: E741
    time.sleep(SLEEP)
    return roof_truss(q, l, As, Ac, Es, Ec)


SLOW = ROOF_TRUSS | {
    "models": {"m": {"python": slow, "outputs": ["m"], "vectorized": False}},
    "limit_states": {"g": "m"},
}


@contextmanager
def cluster(workers: int, threads: int) -> Iterator[Client]:
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, silence_logs=logging.ERROR, **on_loopback) as local,
        Client(local) as client,
    ):
        rd.run(study(SLOW, method="monte_carlo", samples=8 * workers * threads), client=client)  # Loads the code.
        yield client


def measure(client: Client, **options: Any) -> tuple[int, float, float, float, float]:
    """Model calls, the workers' busy percentage, the machine's, this process's CPU milliseconds a task, and its MB."""
    calls = client.cluster.scheduler.n_tasks
    psutil.cpu_percent()
    began, cpu = time.perf_counter(), time.process_time()
    evaluations = rd.run(study(SLOW, **options), client=client)["it"]["evaluations"].item()
    wall, cpu, tasks = time.perf_counter() - began, time.process_time() - cpu, client.cluster.scheduler.n_tasks - calls
    busy = 100 * evaluations * SLEEP / (wall * sum(client.nthreads().values()))
    return evaluations, busy, psutil.cpu_percent(), 1000 * cpu / tasks, psutil.Process().memory_info().rss / 1e6


def rows() -> Iterator[tuple[object, ...]]:
    with cluster(16, 1) as client:
        yield "monte_carlo", "16 × 1", *measure(client, method="monte_carlo", samples=6400)
        yield "auto", "16 × 1", *measure(client, method="auto")
        yield "auto, 5,000 evaluations", "16 × 1", *measure(client, max_evaluations=5000, target_cov=0)
        yield "subset, 1,000 a level", "16 × 1", *measure(client, method="subset", samples=1000)
    for workers, threads in ((32, 2), (4, 16), (4, 64)):
        with cluster(workers, threads) as client:
            samples = 600 * workers * threads
            yield "monte_carlo", f"{workers} × {threads}", *measure(client, method="monte_carlo", samples=samples)


if __name__ == "__main__":
    table(["method", "workers × threads", "model calls", "busy, %", "machine, %", "CPU ms a task", "driver MB"], rows())
