"""Score a solved problem on samples that it has not seen."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.errors import DataError, ModelError
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.rows.pool import Pool
from cvxdro.evaluation.rows.tallies import Limit, Tallies, Tally, has_limits
from cvxdro.experiments.yardsticks import Yardstick
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array, as_weights, columns
from cvxdro.inputs.observations import without_weightless
from cvxdro.inputs.table import GivenRows, row_weights
from cvxdro.modeling.model import Model, is_ratio
from cvxdro.modeling.provenance import sources_of, weighs_by_the_rows
from cvxdro.tolerances import ROUNDING

Score = Callable[[cp.Problem, Any], float]
CLEARLY, FEWEST_ROWS = 6.0, 30  # standard errors, and the rows that it takes to know one
UNCHECKED = (
    "The model's constraints were not checked on new rows, since nothing says which columns its "
    "sets hold. A decision that breaks them may look best. Rescale or derive columns before the "
    "call, or write them in the cost with `apply`."
)
NO_OUTCOME = (
    "A model has no random variable, so new rows have no say in its score or its constraints, and "
    "it will seem always to hold. For a rule of thumb, build the model with its terms, and add a "
    "constraint that fixes the decision, such as x == rows.mean() + 2 * rows.std()."
)
UNWEIGHTED = (
    "A set weighs its rows, but by no column of theirs, so the new rows all count alike. If they "
    "need weights too, as a survey's do, make the weights a column before the call, and give that "
    "column to every set."
)


class HeldOut(NamedTuple):
    """One decision on some new rows."""

    score: float
    limits: list[Limit] | None  # None if the model has some, but they cannot be checked
    loss: Tally | None = None  # None if the score is the user's own
    weights: Array | None = None  # of the rows, if a column of theirs weighs them
    chances: Array | None = None  # of the rows, by their weights and their groups
    decision: Decision | None = None
    sources: Mapping[RandomVariable, list[int]] = {}
    as_given: bool = True  # False if the score is ours, and the sets hold changed rows
    doubts: tuple[str, ...] = ()
    objective: float = np.nan  # beside a user's score, if the rows can be read
    noise: float = np.nan  # about the standard error of that

    @property
    def yardstick(self) -> Yardstick | None:
        """What the score measures, unless it is the user's own."""
        return Yardstick.of(self.decision) if self.loss and self.decision else None

    @property
    def cost(self) -> float:
        """The score, unless the rows show that it is no estimate of the objective."""
        is_another_figure = abs(self.score - self.objective) > CLEARLY * self.noise
        return self.objective if is_another_figure else self.score


def held_out(
    problem: cp.Problem,
    samples: Any,
    given: Any,
    build: Callable[[Any], Any],
    score: Score | None,
    groups: Array | None = None,
) -> HeldOut:
    """Return the score and the constraints, with the samples in place of each worst case.

    `build` made the problem from the rows `given`. If its one set holds something else, the
    default score takes the samples in the order of their columns.
    """
    model = Model(problem, ratio=is_ratio(problem))
    if score is None:
        return _on_rows(Decision.of(model), samples, given, build, groups, may_be_changed=True)
    # The decision is frozen first, since the user's function may change the problem.
    decision, is_limited = Decision.of(model), has_limits(model)
    value = float(score(problem, copy.deepcopy(samples)))
    try:
        found = _on_rows(decision, samples, given, build, groups, may_be_changed=False)
    except (DataError, ModelError):  # the user's function may take rows that we cannot read
        return HeldOut(value, None if is_limited else [])
    beside: dict[str, Any] = {"objective": found.score, "noise": _noise_of(found)}
    return found._replace(score=value, loss=None, doubts=found.doubts * is_limited, **beside)


def _noise_of(found: HeldOut) -> float:
    """Return a generous standard error of the objective on the rows."""
    assert found.loss is not None
    costs = Pool([found.loss]).values_by_row()
    if len(costs) < FEWEST_ROWS or not np.isfinite(costs).all():
        return np.inf
    in_the_tail = max(len(costs) * (1 - max(found.loss.levels, default=0.0)), 1.0)
    return float(costs.std() / np.sqrt(in_the_tail) + ROUNDING * abs(found.score))


def _on_rows(
    decision: Decision,
    samples: Any,
    given: Any,
    build: Callable[[Any], Any],
    groups: Array | None,
    may_be_changed: bool,
) -> HeldOut:
    new, given = GivenRows(samples, at_least=1), GivenRows(given, at_least=1)
    found = sources_of(decision.model, given, build)
    as_given = all(found.values())
    in_order = may_be_changed and len(found) == 1 and next(iter(found)).size == new.width
    if not (as_given or in_order):
        raise unscorable("nothing says which columns belong to its random variables")
    sources = {r: source.columns if source else [*range(r.size)] for r, source in found.items()}
    places = _places_in(new, given)
    rows = {random: new.numbers([places(k) for k in used]) for random, used in sources.items()}
    weights, chances = None, row_weights(groups, len(new))
    if (column := _column_of_weights(list(sources), given)) is not None:
        weights = new.numbers([places(column)])[:, 0]
        chances = as_weights(weights * chances, len(new))
        rows = {random: without_weightless(table, weights) for random, table in rows.items()}
    tallies = Tallies(decision, rows, len(new))
    loss = tallies.loss()
    value = decision.model.sense * float(Pool([loss], chances).values[0])
    doubts = tuple(source.doubt for source in found.values() if source and source.doubt)
    if weights is None and weighs_by_the_rows(decision.model, given, build):
        doubts += (UNWEIGHTED,)
    if not sources:
        doubts += (NO_OUTCOME,)
    return HeldOut(
        value, tallies.limits(), loss, weights, chances, decision, sources, as_given, doubts
    )


def _places_in(new: GivenRows, given: GivenRows) -> Callable[[int], int]:
    """Return where each of the given columns is among the new ones."""
    if new.names == given.names or not (new.names and given.names):
        if new.width != given.width:
            raise DataError(
                f"The new rows have {new.width} column(s), and those that the model was given have "
                f"{given.width}. Give both the same columns."
            )
        return lambda place: place
    names = given.names
    return lambda place: columns.position_of(names[place], new.names, "The table of new rows")


def _column_of_weights(randoms: list[RandomVariable], given: GivenRows) -> int | None:
    """Return the column by which every set weighs its rows, if there is one."""
    weights: list[Any] = [random.ambiguity.data.weights for random in randoms]
    if not weights or any(each is None or len(each) != len(given) for each in weights):
        return None
    for place, values in given.numeric_columns.items():
        if values.sum() > 0 and np.ptp(values):
            shares = values / values.sum()
            if all(np.allclose(each, shares, ROUNDING, 0.0) for each in weights):
                return place
    return None


def unscorable(reason: str = "its set does not hold the rows as they came") -> ModelError:
    return ModelError(
        f"The model cannot be scored on held-out rows: {reason}. Rescale or derive columns before "
        "the call, or write them in the cost with `apply`. For a set that is not built from the "
        "rows, or in any other case, pass score=, a function of (problem, held_out_samples)."
    )
