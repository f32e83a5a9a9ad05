"""Score a solved problem on samples that it has not seen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp

from cvxdro.errors import ModelError
from cvxdro.evaluation.decision import Decision
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import sources_of


class HeldOutScore(NamedTuple):
    value: float
    as_given: bool  # whether the model's sets hold the rows as they came
    doubts: tuple[str, ...] = ()


def held_out_objective(
    problem: cp.Problem,
    samples: Any,
    given: Any,
    build: Callable[[Any], Any],
    groups: Array | None = None,
) -> HeldOutScore:
    """Return the objective with each worst case replaced by the samples' mean, or their CVaR.

    `build` made the problem from the rows `given`. If its one set holds something else, the
    samples are taken in the order of their columns.
    """
    decision, new = Decision.of(Model(problem)), GivenRows(samples, at_least=1)
    sources = sources_of(decision.model, GivenRows(given, at_least=1), build)
    as_given = all(sources.values())
    if not as_given and (len(sources) > 1 or next(iter(sources)).size != new.width):
        raise unscorable("nothing says which columns belong to its random variables")
    rows = {
        r: new.numbers(source.columns if source else range(r.size)) for r, source in sources.items()
    }
    doubts = tuple(source.doubt for source in sources.values() if source and source.doubt)
    return HeldOutScore(decision.score_on(rows, groups).objective, as_given, doubts)


def unscorable(reason: str = "its set does not hold the rows as they came") -> ModelError:
    return ModelError(
        f"The model cannot be scored on held-out rows: {reason}. Rescale or derive columns before "
        "the call, write them in the cost with `apply`, or pass score=, a function of (problem, "
        "held_out_samples)."
    )
