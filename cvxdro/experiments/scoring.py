"""Score a solved problem on samples that it has not seen."""

from typing import Any, NamedTuple

import cvxpy as cp

from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.evaluation import sample_value
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import source_of
from cvxdro.solvers.dispatch import solve, solved_problem


class HeldOutScore(NamedTuple):
    value: float
    as_given: bool  # whether the model's sets hold the rows as they came
    doubts: tuple[str, ...] = ()


def held_out_objective(
    problem: cp.Problem, samples: Any, given: Any, groups: Array | None = None
) -> HeldOutScore:
    """Return the objective with each worst case replaced by the samples' mean, or their CVaR.

    `given` are the rows that the model was built from. If its one set holds something else, the
    samples are taken in the order of their columns.
    """
    model, new, old = Model(problem), GivenRows(samples, at_least=1), GivenRows(given, at_least=1)
    randoms = model.random_variables
    sources = {random: source_of(random, old, alone=len(randoms) == 1) for random in randoms}
    as_given = all(sources.values())
    if not as_given and (len(randoms) > 1 or randoms[0].size != new.width):
        raise unscorable("nothing says which columns belong to its random variables")
    rows = {r: new.numbers(own.columns) if own else samples for r, own in sources.items()}
    value = model.objective_with(lambda term: sample_value(term, rows or samples, groups))
    return HeldOutScore(
        value, as_given, tuple(own.doubt for own in sources.values() if own and own.doubt)
    )


def unscorable(reason: str = "its set does not hold the rows as they came") -> ModelError:
    return ModelError(
        f"The model cannot be scored on held-out rows: {reason}. Rescale or derive columns before "
        "the call, write them in the cost with `apply`, or pass score=, a function of (problem, "
        "held_out_samples)."
    )


def freshly_solved(built: Any, method: str) -> cp.Problem:
    """Return the problem that a model returned, solved by `method` unless it came in a result."""
    if isinstance(built, cp.Problem) and not (built.status and Model(built).tuned):
        solve(built, method, progress=False)
    return solved_problem(built)


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
