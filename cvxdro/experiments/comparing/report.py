"""What a comparison prints: the few columns that a reader needs, with the best run first."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxdro.display.tables import Table, rounded_to
from cvxdro.errors import shorten
from cvxdro.solvers.result import Result
from cvxdro.tolerances import SOLVER_NOISE

SHORT = 5  # entries: a longer decision is left out


def ranking(rows: Mapping[str, Mapping[str, Any]], results: Mapping[str, Result]) -> Table:
    """Return a row of text for each row of a comparison's table, by its label, in this order."""
    any_broken = any(row["violation"] for row in rows.values())
    decisions = {label: _decision(result) for label, result in results.items()}
    names = dict.fromkeys(name for decision in decisions.values() for name in decision)
    table = Table()
    for place, (label, row) in enumerate(rows.items()):
        behind = row["regret"]
        if behind is not None:
            behind = _figure(behind, row["regret_error"], 2) if place else "best"
        decided = row["violation"] is not None
        table.append(
            {"run": label}
            | {name: decisions.get(label, {}).get(name) for name in names}
            | {
                "worst case": _figure(row["value"], row["standard_error"], 6) if decided else None,
                "behind the best": behind,
                "breaks a constraint by": _figure(row["violation"], None, 3)
                if decided and any_broken
                else None,
                "seconds": None if row["seconds"] is None else f"{row['seconds']:.3f}",
                "stopped": f"failed: {row['error']}" if row["error"] else results[label].stopped,
            }
        )
    return table


def footnote(on_finer_points: bool) -> str:
    scored = "Every decision is scored on the same fine points, not on the problem's own.\n"
    columns = 'In .table, "worst case" is value and "behind the best" is regret.'
    return scored * on_finer_points + columns


def _decision(result: Result) -> dict[str, str]:
    """Return each variable's value under its name, or nothing if that would be long."""
    if sum(value.size for value in result.decision.values()) > SHORT:
        return {}
    names = [variable.name() for variable in result.decision]
    texts = [" ".join(f"{entry:.5g}" for entry in _clean(v)) for v in result.decision.values()]
    unnamed = any(re.fullmatch(r"var\d+", name) for name in names) or len(set(names)) < len(names)
    if unnamed:
        return {"decision": ", ".join(texts)}
    # The space keeps a variable that is named "run" or "seconds" apart from that column.
    return {f"{shorten(name, 30)} ": text for name, text in zip(names, texts)}


def _clean(value: Any) -> Any:
    """Return the entries, with zero for what is only a solver's noise beside the largest."""
    entries = np.ravel(value)
    return np.where(np.abs(entries) > SOLVER_NOISE * np.abs(entries).max(initial=0.0), entries, 0)


def _figure(value: float, error: float | None, digits: int) -> str:
    """Return a figure to some digits, or with its standard error if that reaches those digits."""
    if not error or not error > abs(value) / 10**digits:
        return f"{value:.{digits}g}"
    return f"{rounded_to(value, error)} ± {rounded_to(error, error)}"
