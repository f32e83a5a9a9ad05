"""How much memory is free, and how much a compiled program takes."""

from contextlib import suppress
from pathlib import Path

import psutil

# Peak bytes through CVXPY's compiler and Clarabel's factors, measured on the benchmark's models.
BYTES_PER_ENTRY, BYTES_PER_ROW, BYTES_PER_DENSE_ENTRY = 115, 1700, 200
CGROUPS = Path("/sys/fs/cgroup")


def free_bytes() -> float:
    """Return how many more bytes this process can get, from the system and under its limits."""
    limits = [psutil.virtual_memory().available]
    with suppress(ImportError):  # Windows has no such limit
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap - psutil.Process().memory_info().vms)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        with suppress(OSError, ValueError):
            limits.append(int((CGROUPS / name).read_text()) - psutil.Process().memory_info().rss)
    return max(min(limits), 0)


def bytes_for(entries: float, rows: float) -> float:
    """Return about the most memory that solving a program with these nonzeros and rows takes."""
    return BYTES_PER_ENTRY * entries + BYTES_PER_ROW * rows


def shortage(needed: float) -> str:
    """Return the end of a sentence that says what is needed and what is free."""
    return f"about {needed / 2**30:,.1f} GiB, and {free_bytes() / 2**30:,.1f} GiB are free"
