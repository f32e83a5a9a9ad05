"""How much memory is free, and how much a compiled program takes."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# Peak bytes through CVXPY's compiler and Clarabel's factors, measured on the benchmark's models.
BYTES_PER_ENTRY, BYTES_PER_ROW, BYTES_PER_DENSE_ENTRY = 115, 1700, 200
CGROUPS, PROCESS_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
VERSIONS = [  # of control groups: the folder, the limit, the use, and the idle file cache
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]


def free_bytes() -> float:
    """Return how many more bytes this process can get, from the system and under its limits."""
    import psutil

    limits = [psutil.virtual_memory().available, *_room_in_containers()]
    with suppress(ImportError):  # Windows has no such limit
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap - psutil.Process().memory_info().vms)
    return max(min(limits), 0)


def _room_in_containers() -> Iterator[int]:
    """Yield what is left under the limit of this process's control group, and of each above it.

    A limit is on all of a group's processes together. Their idle file cache counts as used, but
    the kernel gives it back.
    """
    group_paths = ["/"]
    with suppress(OSError):
        groups = (line.split(":", 2) for line in PROCESS_GROUPS.read_text().splitlines())
        group_paths += [
            path for _, kinds, path in groups if not kinds or "memory" in kinds.split(",")
        ]
    paths = (PurePosixPath(path.lstrip("/")) for path in group_paths)
    for folder in {each for path in paths for each in (path, *path.parents)}:
        for root, limit, used, idle in VERSIONS:
            with suppress(OSError, ValueError):  # there is no such group, or it has no limit
                group = CGROUPS / root / folder
                room = int((group / limit).read_text()) - int((group / used).read_text())
                counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                yield room + int(counts.get(idle, 0))


def bytes_for(entries: float, rows: float) -> float:
    """Return about the most memory that solving a program with these nonzeros and rows takes."""
    return BYTES_PER_ENTRY * entries + BYTES_PER_ROW * rows


def shortage(needed: float) -> str:
    """Return the end of a sentence that says what is needed and what is free."""
    return f"about {needed / 2**30:,.1f} GiB, and {free_bytes() / 2**30:,.1f} GiB are free"
