"""How large a finite program would be, before any of it is built."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cvxdro.costs.tape import LONG_SUM
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.expressions.splitting import PRODUCTS, SUMS
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import Part
from cvxdro.modeling.part_without_points import PartWithoutPoints

BYTES_PER_ENTRY = 115  # through CVXPY's compiler and Clarabel's factors
ROW = 15  # what a row costs, in entries
UNKNOWN_MEMORY = 16 * 2**30


def entries(model: Model, cases: Mapping[Part, Collection[int]]) -> float:
    """About how many nonzeros it has, with each row counted as several."""
    return sum(len(part.points) * _per_point(part, len(cases[part])) for part in model.parts)


def _per_point(part: Part, n_cases: int) -> float:
    counted: dict[int, tuple[float, bool]] = {}
    added = 0.0

    def width(node: Any) -> tuple[float, bool]:
        """The nonzeros of its entries at one point, and whether they differ between points."""
        nonlocal added
        if id(node) not in counted:
            below = [width(arg) for arg in node.args]
            varies = isinstance(node, RandomVariable | Recourse) or any(v for _, v in below)
            own = sum(w for w, _ in below) if node.args else node.size * (not node.is_constant())
            if own and node.args and trees.kind(node) not in (*SUMS, *PRODUCTS):
                added += varies * (own + ROW * sum(arg.size for arg in node.args))
                own = node.size
            elif own and trees.kind(node) == "mulexpression" and node.size > 1:
                own = max(own, min(own * node.size, max(arg.size for arg in node.args)))
            elif own and trees.kind(node) in ("index", "special_index"):
                own *= node.size / node.args[0].size
            if not varies and node.size == 1 and part.ambiguity.has_points:
                own = min(own, LONG_SUM)  # a longer one gets a variable of its own
            counted[id(node)] = max(own, node.size * bool(own)), varies
        return counted[id(node)]

    roots = [part.cost, *(arg for row in part.constraints for arg in row.args)]
    total = sum(width(root)[0] + ROW * root.size for root in roots)
    if isinstance(part, PartWithoutPoints) and all(p.value is not None for p in part.parameters):
        structure = part.structure()
        slopes = len(structure.slopes.rows)
        total += (ROW + 3) * len(structure.block) + part.ambiguity.entries_per_slope * slopes
    return total + added + 3 * ROW * n_cases


def memory() -> float:
    """The most bytes that this process may use."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((limit for limit in limits if limit > 0), default=UNKNOWN_MEMORY)


def require_room(model: Model, cases: Mapping[Part, Collection[int]]) -> None:
    needed = BYTES_PER_ENTRY * entries(model, cases)
    if needed < 2**28 or needed < 0.8 * memory():
        return
    try:
        model.require_subgradients("bundle")
        remedy = 'Use method="bundle", which builds no such program, or fewer points.'
    except ModelError:
        remedy = "No other method takes this model: use fewer points or samples."
    points = int(np.sum([len(part.points) for part in model.parts]))
    raise ModelError(
        f"The finite program on {points:,} points would take about {needed / 2**30:,.1f} GiB, and "
        f"this process has {memory() / 2**30:,.1f} in all. {remedy}"
    )
