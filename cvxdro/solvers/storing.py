"""The one place where a method's outcome is written to the user's problem."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.cvxpy_internals import restoring
from cvxdro.modeling.model import Model
from cvxdro.solvers.result import Outcome


@contextmanager
def untouched(model: Model) -> Iterator[None]:
    """CVXPY writes into variables and constraints as it solves. This puts them back."""
    duals = [(row, cvxpy_internals.read_duals(row)) for row in model.every_constraint]
    try:
        with restoring(model.variables):
            yield
    finally:
        for row, values in duals:
            cvxpy_internals.store_duals(row, values)


def value_of(model: Model, outcome: Outcome) -> float:
    """The objective's value. With no decision it is infinite."""
    if outcome.loss is None:
        return model.sense * (-np.inf if outcome.status.startswith("unbounded") else np.inf)
    return float(model.sense * outcome.loss)


def store(model: Model, outcome: Outcome) -> None:
    for variable in model.variables:
        variable.save_value(np.array(outcome.decision[variable]) if outcome.decision else None)
    duals = {id(row): values for row, values in outcome.duals}
    for row in model.every_constraint:
        cvxpy_internals.store_duals(row, duals.get(id(row)))
    for term in model.terms:
        term.remember(outcome.findings)
        for part in term.parts:
            for recourse in part.recourse:
                recourse.values = outcome.recourse.get(id(recourse))
    value = value_of(model, outcome)
    cvxpy_internals.store_outcome(model.problem, outcome.status, value, outcome.stats)
