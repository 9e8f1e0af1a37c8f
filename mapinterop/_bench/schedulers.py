"""Two ways to do the same jobs: on this machine, or on a Dask cluster whose workers see the same files."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace

from mapinterop._bench.jobs import Job, Outcome, run_job
from mapinterop._errors import MapinteropWarning, OptionError


def run_here(jobs: list[Job], at_once: int, threads: int) -> Iterator[tuple[Job, Outcome]]:
    """Do jobs on this machine, and yield each as it ends. A job that does not say otherwise gets `threads`."""
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(at_once)
    try:
        futures = {
            pool.submit(run_job, replace(job, settings={"threads": threads, **job.settings}), cancelled): job
            for job in jobs
        }
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def run_on_cluster(jobs: list[Job], address: str) -> Iterator[tuple[Job, Outcome]]:
    """Do jobs on a Dask cluster, and yield each as it ends. Dask hands a lost worker's jobs to the others."""
    try:
        import distributed
    except ImportError:
        raise OptionError("--scheduler needs Dask; install mapinterop with the extra [dask]") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from error
    with client:
        if not client.nthreads():
            message = (
                f"the cluster has no workers, so the runs wait; start one with `dask worker {address} --nthreads 1`"
            )
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = Outcome({"status": "crashed", "message": "several workers were lost during this run"}, None)
            except Exception as error:  # the cluster's trouble and not the run's, so no row is kept
                raise OptionError(
                    f"the cluster failed ({error!r}); fix it and run the same command to resume"
                ) from error
            yield futures.pop(future), outcome
