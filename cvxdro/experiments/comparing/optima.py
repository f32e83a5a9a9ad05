"""The reference optimum of each distinct model in a study, which is slow to find.

Workers share no memory, so each process keeps what it has found. The search starts from a job's
best run, and so its last digits depend on the job. A job therefore reuses only the optimum of a job
with a lower number, and the study takes the first job's. That one always made its own search, so
the figures are the same for any number of workers, in any order.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=1)  # a worker outlives a study, and forgets it when the next one begins
def _found_in(study: str) -> dict[bytes, tuple[int, float]]:
    """Return, for each fingerprint, the job that found its optimum in this process, and that."""
    return {}


def optimum(study: str, job: int, fingerprint: bytes | None, search: Callable[[], float]) -> float:
    """Return a model's least loss, or infinity if the search finds none."""
    found = _found_in(study)
    if fingerprint in found and found[fingerprint][0] < job:
        return found[fingerprint][1]
    least = search()
    if fingerprint is not None and least < np.inf:
        found[fingerprint] = job, least
    return least
