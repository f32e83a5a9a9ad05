"""Score a solved problem on samples that it has not seen."""

from typing import Any

import cvxpy as cp

from cvxdro.errors import ModelError, shorten
from cvxdro.modeling.evaluation import sample_value
from cvxdro.solvers.model import Model


def held_out_objective(problem: cp.Problem, samples: Any) -> float:
    """The objective with each worst case replaced by the samples' mean, or their CVaR."""
    model = Model(problem)
    if len({id(part.random) for part in model.parts}) > 1:
        raise ModelError(
            "This model has several random variables, and nothing says which columns belong to "
            "which. Pass score=, a function of (problem, held_out_samples)."
        )
    return model.objective_with(lambda term: sample_value(term, samples))


def require_problem(built: Any) -> cp.Problem:
    if not isinstance(built, cp.Problem):
        raise ModelError(
            f"The model must return a cvxpy.Problem, but returned {shorten(repr(built))}."
        )
    return built


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
