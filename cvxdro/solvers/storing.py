"""The one place where a method's outcome is written to the user's problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.modeling.model import Model
from cvxdro.solvers.result import Outcome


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


def value_of(model: Model, outcome: Outcome) -> float:
    """Return the objective's value. With no decision it is infinite."""
    if outcome.loss is None:
        return model.sense * (-np.inf if outcome.status.startswith("unbounded") else np.inf)
    return float(model.sense * outcome.loss)


def store(model: Model, outcome: Outcome) -> None:
    for variable in model.variables:
        assign(variable, np.array(outcome.decision[variable]) if outcome.decision else None)
    duals = dict(outcome.duals)
    for row in model.every_constraint:
        cvxpy_internals.store_duals(row, duals.get(row))
    for term in model.terms:
        term.remember(outcome.findings)
        for part in term.parts:
            for recourse in part.recourse:
                recourse.values = outcome.recourse.get(recourse)
    value = value_of(model, outcome)
    cvxpy_internals.store_outcome(model.problem, outcome.status, value, _copyable(outcome.stats))


def _copyable(stats: Any) -> Any:
    """Return the statistics without a solver's own object, which would stop a copy or a pickle."""
    extra = getattr(stats, "extra_stats", None)
    if type(extra).__module__.startswith("highspy"):
        names = [name for name in dir(extra) if not name.startswith("_")]
        stats.extra_stats = SimpleNamespace(**{name: getattr(extra, name) for name in names})
    return stats
