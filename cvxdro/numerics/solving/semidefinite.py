"""Large semidefinite programs go to SCS, because Clarabel factors a dense block for each cone."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array

MOST_DENSE_ENTRIES = 2_000_000  # beyond these Clarabel needs minutes
SCS_TOLERANCE = 1e-8  # absolute and relative, on the rescaled program
SCS_INTERRUPTED = -5
SCS_STATUSES = {
    1: "Solved",
    2: "AlmostSolved",
    -1: "DualInfeasible",
    -2: "PrimalInfeasible",
    -6: "AlmostDualInfeasible",
    -7: "AlmostPrimalInfeasible",
}


def dense_entries(dims: Any) -> int:
    """Return the number of entries in Clarabel's dense blocks for the semidefinite cones."""
    return sum((size * (size + 1) // 2) ** 2 for size in dims.psd)


def run_scs(
    quadratic: sp.sparray,
    costs: Array,
    matrix: sp.sparray,
    limits: Array,
    dims: Any,
    seconds: float,
    verbose: bool,
) -> Any:
    """Return SCS's solution of a program in Clarabel's form, as Clarabel would give it."""
    import scs

    # Clarabel lists a matrix's upper triangle by columns, and SCS its lower one.
    order, start = np.arange(len(limits)), dims.zero + dims.nonneg + sum(dims.soc)
    for size in dims.psd:
        low, high = np.triu_indices(size)
        order[start : start + len(low)] = start + high * (high + 1) // 2 + low
        start += len(low)
    order = order[np.isfinite(limits[order])]
    nonneg = dims.nonneg - (len(limits) - len(order))
    cones = {"z": dims.zero, "l": nonneg, "q": dims.soc, "s": dims.psd, "ep": dims.exp}
    data = {"P": sp.csc_matrix(quadratic), "c": costs, "b": limits[order]}
    found = scs.solve(
        data | {"A": sp.csc_matrix(sp.csr_array(matrix)[order])},
        cones | {"p": dims.p3d},
        eps_abs=SCS_TOLERANCE,
        eps_rel=SCS_TOLERANCE,
        time_limit_secs=seconds if np.isfinite(seconds) else 0.0,
        verbose=verbose,
    )
    info, (z, s) = found["info"], np.zeros((2, len(limits)))
    if info["status_val"] == SCS_INTERRUPTED:  # SCS catches Ctrl-C itself
        raise KeyboardInterrupt
    z[order], s[order] = np.nan_to_num(found["y"]), np.nan_to_num(found["s"])
    status = SCS_STATUSES.get(info["status_val"], "NumericalError")
    return SimpleNamespace(
        status="MaxTime" if "time_limit" in info["status"] else status,
        x=np.nan_to_num(found["x"]),
        z=z,
        s=s,
        solve_time=(info["setup_time"] + info["solve_time"]) / 1000,
        iterations=info["iter"],
    )
