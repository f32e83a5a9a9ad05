"""One run of HiGHS on a linear program in CVXPY's form, which Ctrl-C can stop.

CVXPY's own call keeps Python waiting until HiGHS is done, so no signal gets through.
"""

import threading
from typing import Any

import highspy
import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.numerics.solving import interrupts

POLL = 0.05  # seconds between two looks for Ctrl-C
NO_INTEGERS: dict[str, Any] = {"bool_vars_idx": [], "int_vars_idx": []}


def run(data: dict[str, Any], options: dict[str, Any], verbose: bool) -> dict[str, Any]:
    """Return the answer in the form that CVXPY unpacks."""
    limits, whole = data["b"], [*data["bool_vars_idx"], *data["int_vars_idx"]]
    rows = np.where(np.arange(len(limits)) < data["dims"].zero, limits, -np.inf), limits
    settings = {"log_to_console": bool(verbose)} | options
    path = settings.pop("write_model_file", None)
    highs: Any = simplex.model(data["c"], _bounds(data), data["A"], rows, settings)
    kinds = np.full(len(whole), int(highspy.HighsVarType.kInteger), dtype=np.uint8)
    if whole:
        highs.changeColsIntegrality(len(whole), np.array(whole, dtype=np.int32), kinds)
    if path:
        highs.writeModel(path)
    _search(highs) if whole else _run(highs)
    status = highs.getModelStatus().name
    found = {"solution": highs.getSolution(), "info": highs.getInfo(), "model_status": status}
    if status == "kInfeasible":  # with integers there is no proof to give
        found["dual_ray"] = (None, False, 0 * np.isfinite(limits)) if whole else highs.getDualRay()
    return found | {"run_time": highs.getRunTime()}


def with_fixed(data: dict[str, Any], columns: list[int], values: Array) -> dict[str, Any]:
    """Return the program with these columns held at their values, and no integers."""
    low, high = _bounds(data)
    low[columns] = high[columns] = values
    return data | NO_INTEGERS | {"lower_bounds": low, "upper_bounds": high}


def _bounds(data: dict[str, Any]) -> tuple[Array, Array]:
    low, high = (
        np.full(len(data["c"]), end) if data.get(key) is None else np.array(data[key], dtype=float)
        for key, end in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
    )
    booleans = list(data["bool_vars_idx"])
    low[booleans], high[booleans] = np.maximum(low[booleans], 0), np.minimum(high[booleans], 1)
    return low, high


def _run(highs: highspy.Highs) -> None:
    with simplex.fresh_threads():
        highs.run()


def _search(highs: highspy.Highs) -> None:
    """Run HiGHS on a thread of its own. Taking its time away stops it with its best point."""
    done = threading.Event()

    def work() -> None:
        try:
            _run(highs)
        finally:
            done.set()

    if interrupts.pending():
        highs.setOptionValue("time_limit", 0.0)
    threading.Thread(target=work).start()
    try:
        while not done.wait(POLL) and not interrupts.pending():
            pass
    finally:
        if not done.is_set():
            highs.setOptionValue("time_limit", 0.0)
            done.wait()
