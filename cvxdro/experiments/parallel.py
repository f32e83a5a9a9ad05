"""Run independent jobs through joblib, and keep what finished."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib

from cvxdro import cvxpy_internals
from cvxdro.display.progress import progress_bar
from cvxdro.errors import DataError

T = TypeVar("T")


def _numbered(
    index: int, function: Callable[..., T], arguments: tuple[Any, ...], ids: int
) -> tuple[int, T]:
    # A model may use variables from the parent, whose numbers the worker would give out again.
    cvxpy_internals.reserve_ids(ids)
    return index, function(*arguments)


def run_jobs(
    function: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int,
    description: str,
    progress: bool | None,
) -> list[T | None]:
    """The results in the order of the jobs. After Ctrl-C, those that did not finish are None."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int) or n_jobs == 0:
        raise DataError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
    results: list[T | None] = [None] * len(jobs)
    ids = cvxpy_internals.next_id()
    calls = (joblib.delayed(_numbered)(index, function, job, ids) for index, job in enumerate(jobs))
    with progress_bar(len(jobs), description, progress) as bar:
        try:
            # A batch would hold its finished jobs back from a Ctrl-C.
            parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered", batch_size=1)
            for index, result in parallel(calls):
                results[index] = result
                bar.update()
        except KeyboardInterrupt:
            pass
    return results
