"""Run independent jobs through joblib, and keep what finished."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from cvxdro import cvxpy_internals
from cvxdro.display.progress import progress_bar
from cvxdro.errors import DataError

T = TypeVar("T")

JOBS_PER_WAVE = 4  # for each worker, under a backend that returns all its results at once

# CVXPY is not thread-safe, so the jobs that share a process take turns.
_one_at_a_time = threading.Lock()
_inside_a_job = threading.local()


def _sklearn_settings() -> dict[str, Any]:
    """Return what the user has changed in scikit-learn's configuration. A worker starts without."""
    if (sklearn := sys.modules.get("sklearn")) is None:
        return {}
    with ThreadPoolExecutor(1) as pool:  # each thread has its own, which starts as the default
        default = pool.submit(sklearn.get_config).result()
    return {name: value for name, value in sklearn.get_config().items() if value != default[name]}


def _sklearn_with(settings: dict[str, Any]) -> AbstractContextManager[Any]:
    if not settings:
        return nullcontext()
    import sklearn

    return sklearn.config_context(**settings)


def _numbered(
    index: int, job: Callable[[], T], ids: int, settings: dict[str, Any]
) -> tuple[int, T]:
    import joblib

    # Work that the job hands to joblib stays here. Sent back to a cluster, it would wait for ever
    # for the workers that this lock and its siblings hold.
    with _one_at_a_time, joblib.parallel_config(backend="sequential"), _sklearn_with(settings):
        _inside_a_job.value = True
        try:
            # A model may use variables from the parent, whose ids a worker would give out again.
            cvxpy_internals.reserve_ids(ids)
            return index, job()
        finally:
            _inside_a_job.value = False


def _finished(jobs: Sequence[Callable[[], T]], n_jobs: int) -> Iterator[tuple[int, T]]:
    """Yield each job's index and result, as soon as the backend hands it over."""
    if n_jobs == 1 or getattr(_inside_a_job, "value", False):
        yield from ((index, job()) for index, job in enumerate(jobs))
        return
    import joblib  # slow to import, and seldom needed

    shared = cvxpy_internals.next_id(), _sklearn_settings()
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        calls = (joblib.delayed(_numbered)(index, job, *shared) for index, job in enumerate(jobs))
        # A batch would hold its finished jobs back from a Ctrl-C.
        yield from joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(calls)
        return
    # Such a backend may also use plain pickle, which takes no lambda.
    wrapped = [joblib.wrap_non_picklable_objects(job, keep_wrapper=False) for job in jobs]
    waiting = [joblib.delayed(_numbered)(index, job, *shared) for index, job in enumerate(wrapped)]
    wave = JOBS_PER_WAVE * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs) as parallel:
        for start in range(0, len(waiting), wave):
            yield from parallel(waiting[start : start + wave])


def workers_for(n_jobs: int) -> int:
    """Return how many jobs can run at once."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise DataError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
    if n_jobs == 1:
        return 1
    import joblib

    return max(2, joblib.effective_n_jobs(n_jobs))  # they may not run in order


def run_jobs(
    function: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int,
    description: str,
    progress: bool | None,
) -> list[T | None]:
    """Return the results in the order of the jobs. After Ctrl-C, unfinished ones are None."""
    workers_for(n_jobs)
    results: list[T | None] = [None] * len(jobs)
    with progress_bar(len(jobs), description, progress) as bar, suppress(KeyboardInterrupt):
        for index, result in _finished([partial(function, *job) for job in jobs], int(n_jobs)):
            results[index] = result
            bar.update()
    return results
