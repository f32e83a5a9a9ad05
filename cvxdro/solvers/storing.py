"""The one place where the gate's verdict is written to the user's problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.modeling.model import Model
from cvxdro.solvers.gate import Verdict


@contextmanager
def untouched(model: Model) -> Iterator[None]:
    """Put back the values and the duals that CVXPY writes as it solves."""
    duals = [(row, cvxpy_internals.read_duals(row)) for row in model.every_constraint]
    try:
        with restoring(model.variables):
            yield
    finally:
        for row, values in duals:
            cvxpy_internals.store_duals(row, values)


def value_of(model: Model, verdict: Verdict) -> float:
    """Return the objective's value. With no decision it is infinite."""
    if verdict.loss is None:
        return model.sense * (-np.inf if verdict.status.startswith("unbounded") else np.inf)
    return float(model.sense * verdict.loss)


def store(model: Model, verdict: Verdict, warm: bool = False) -> None:
    decision = verdict.frozen
    for variable in model.variables:
        assign(variable, np.array(decision.values[variable]) if decision else None)
    duals = dict(verdict.proposal.duals)
    for row in model.every_constraint:
        cvxpy_internals.store_duals(row, duals.get(row))
    for term in model.terms:
        term.remember(decision.solutions if decision else {})
        for part in term.parts:
            for recourse in part.recourse:
                recourse.values = decision.choices.get(recourse) if decision else None
    stats = _copyable(verdict.proposal.stats)
    cvxpy_internals.store_outcome(model.problem, verdict.status, value_of(model, verdict), stats)
    model.problem.solution.attr["editions"] = model.editions
    for ambiguity in model.sets:
        ambiguity.note_a_solve(warm)


def _copyable(stats: Any) -> Any:
    """Return the statistics without a solver's own objects, which would stop a copy or a pickle."""
    if stats is not None:
        stats.extra_stats = _plain(stats.extra_stats)
    return stats


def _plain(value: Any, depth: int = 2) -> Any:
    """Return numbers, text and arrays as they are, and of any other object those that it holds."""
    if value is None or isinstance(value, str | Number | np.ndarray):
        return value
    if isinstance(value, dict):
        return {key: _plain(each, depth) for key, each in value.items()}
    if not depth:
        return None
    fields = {name: getattr(value, name, None) for name in dir(value) if not name.startswith("_")}
    kept = {name: each for name, each in fields.items() if not callable(each)}
    return SimpleNamespace(**_plain(kept, depth - 1))
