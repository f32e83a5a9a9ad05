"""A decision as a frozen value. Everything that judges or scores a decision asks this class."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import Ambiguity
from cvxdro.costs import poles
from cvxdro.costs.numeric import costs_at
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.evaluation import highest, shared_recourse, upper_bounds
from cvxdro.evaluation.evaluator import Evaluator
from cvxdro.evaluation.feasibility import whole_region
from cvxdro.evaluation.feasibility.listing import (
    Violation,
    joined,
    reaches_its_corners,
    violations_at,
)
from cvxdro.evaluation.feasibility.worst_cases import allowed_excess
from cvxdro.evaluation.outer import Outer
from cvxdro.evaluation.score import Score
from cvxdro.evaluation.shared_recourse import SharedRecourse
from cvxdro.evaluation.upper_bounds import CostRange
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.inputs.observations import Observations
from cvxdro.modeling import points_error
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import UNSOLVED, Measure, Part, PartSolution
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.regions import Box, Region, column_units
from cvxdro.tolerances import FEASIBLE, PRECISION, SOLVER_NOISE, scale_of

Rows = Mapping[RandomVariable, Array]  # outcomes of each random variable
Choose = Callable[[Ambiguity], Ambiguity]  # swaps a set for the same on other points
Method = TypeVar("Method", bound=Callable[..., Any])


def own_points(ambiguity: Ambiguity) -> Ambiguity:
    return ambiguity


def _at_its_values(method: Method) -> Method:
    @wraps(method)
    def run(self: "Decision", *args: Any, **options: Any) -> Any:
        with self.held():
            return method(self, *args, **options)

    return cast(Method, run)


@dataclass(frozen=True, eq=False)
class Decision:
    """The values of a model's variables and parameters, copied when it was made.

    CVXPY evaluates an expression only at its leaves' present values. So each method lends these
    values to the leaves and puts the old ones back. Nothing that happens to the problem later
    changes a decision, and nothing that is asked of a decision changes the problem.

    A *loss* is what is minimised: the objective or the term, with its sign turned for a profit.
    """

    model: Model
    values: Mapping[cp.Variable, Array]
    parameters: Mapping[cp.Parameter, Array]
    solutions: Mapping[Part, PartSolution]
    choices: Mapping[Recourse, Array | None]  # of each recourse, at its set's points
    recourse: SharedRecourse
    evaluator: Evaluator
    _measured: dict[Any, Measure] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: Model,
        values: Mapping[cp.Variable, Array] | None = None,
        solutions: Mapping[Part, PartSolution] | None = None,
        duals: Mapping[cp.Constraint, Sequence[Any]] | None = None,
    ) -> "Decision":
        """Return the decision with these values and duals, or else with those that are stored."""
        if values is None:
            unset = (each for each in model.variables if each.value is None)
            for variable in (each for each in unset if each not in model.multipliers):
                status = model.problem.status
                raise ModelError(
                    f"There is no decision: {variable.name()} has no value, and the problem "
                    f"{f'is {status}' if status else 'has not been solved'}. Solve it first, or "
                    "set the variables' values."
                )
            values = {each: each.value for each in model.variables if each.value is not None}
            solutions = {p: t.solution_for(p) for t in model.all_terms for p in t.parts}
        # Any multipliers give a true bound, and no row's cost depends on them.
        unknown = (v for v in model.variables if v in model.multipliers and v not in values)
        values = {**values, **{each: np.zeros(each.shape) for each in unknown}}
        parameters = [
            *model.problem.parameters(),
            *(q for p in model.all_parts for q in p.parameters),
        ]
        return cls(
            model,
            {variable: _frozen(value) for variable, value in values.items()},
            {parameter: _frozen(parameter.value) for parameter in parameters},
            solutions or {},
            {each: each.values for part in model.parts for each in part.recourse if each.tree},
            SharedRecourse(model, duals),
            Evaluator(model),
        )

    @cached_property
    def x(self) -> Array:
        """All its values as one flat vector."""
        return self.evaluator.layout.flat(self.values)

    def moved_to(self, x: Array, solutions: Any = None) -> "Decision":
        """Return another decision of the same model, under the same parameters."""
        values = {v: _frozen(value) for v, value in self.evaluator.layout.values(x).items()}
        solutions = solutions or {
            part: PartSolution(shared_constraints=found.shared_constraints)
            for part, found in self.solutions.items()
        }
        return replace(self, values=values, solutions=solutions)

    @_at_its_values
    def with_its_second_stage(self) -> "Decision":
        """Return the decision with the second stage that a solver claimed for it solved afresh."""
        solutions, choices = shared_recourse.settled(self.model, self.solutions)
        if not solutions:
            return self
        return replace(self, solutions={**self.solutions, **solutions}, choices=choices)

    @_at_its_values
    def with_best_multipliers(self, choose: Choose = own_points) -> "Decision":
        """Return the decision with the multipliers at which each term is its exact worst case.

        A solve leaves any that will do, as in a constraint with room to spare.
        """
        found = (term.best_multipliers(choose) for term in self.model.all_terms)
        if not (best := {each: _frozen(v) for values in found for each, v in values.items()}):
            return self
        values = {each: best.pop(each, value) for each, value in self.values.items()}
        priced = {part for t in self.model.all_terms if t.multiplier_variables for part in t.parts}
        solutions = {part: each for part, each in self.solutions.items() if part not in priced}
        parameters = {**self.parameters, **best}  # those of terms with no decision in them
        return replace(self, values=values, parameters=parameters, solutions=solutions)

    def held(self) -> AbstractContextManager[None]:
        """Let the model's variables and parameters have this decision's values for a while.

        Its sets then have the rows that they had, too.
        """
        if self.model.editions.are_current:
            return self._with_its_values()
        return self._with_its_rows()

    @contextmanager
    def _with_its_rows(self) -> Iterator[None]:
        with self.model.editions.lent(), self._with_its_values():
            yield

    @contextmanager
    def _with_its_values(self) -> Iterator[None]:
        leaves = {**self.values, **self.parameters}
        if all(leaf.value is value for leaf, value in leaves.items()) and not self.choices:
            yield  # they have them already
            return
        settable = {k: v for k, v in leaves.items() if not isinstance(k, cp.CallbackParam)}
        before = {each: each.values for each in self.choices}
        with restoring(list(settable)):
            try:
                for leaf, value in settable.items():
                    assign(leaf, value)
                for each, chosen in self.choices.items():
                    each.values = chosen
                yield
            finally:
                for each, chosen in before.items():
                    each.values = chosen

    @cached_property
    @_at_its_values
    def outer(self) -> Outer:
        """The loss and the constraints' excesses at this decision, as functions of the terms."""
        return self.evaluator.as_written.at_decision(self.x)

    @property
    def adds_its_terms(self) -> bool:
        """Whether the objective is a weighted sum of its terms, plus something deterministic."""
        return self.outer.loss.weights is not None

    # The worst case
    @_at_its_values
    def measure(self, term: WorstCase, choose: Choose = own_points) -> Measure:
        """Return a term's exact worst loss, with its spread."""
        keys = [(part, choose(part.ambiguity)) for part in term.parts]
        for part, ambiguity in (key for key in keys if key not in self._measured):
            found = self.solutions.get(part, UNSOLVED)
            self._measured[part, ambiguity] = part.measure_to_judge_by(found, ambiguity)
        return Measure(*np.sum([self._measured[key] for key in keys], axis=0).tolist())

    def measures(self, terms: Sequence[WorstCase], choose: Choose = own_points) -> Array:
        """Return some terms' losses and their spreads, as two rows."""
        return np.reshape([self.measure(term, choose) for term in terms], (-1, 2)).T

    @_at_its_values
    def audit(self, choose: Choose = own_points) -> None:
        """Warn or refuse if a value rests on something other than the data.

        `choose` gives the points on which it was found to be optimal.
        """
        for part in self.model.parts:
            part.audit(found := self.solutions.get(part, UNSOLVED))
            points_error.warn_if_not_fine(part, found, choose(part.ambiguity))
        for part in self.model.all_parts:
            if abilities.has_default_points(part.ambiguity) and part.ambiguity.shape:
                self._warn_of_unseen_corners(part)

    def _warn_of_unseen_corners(self, part: Part) -> None:
        """Other points show nothing of a corner that they all miss. The cost's formula may."""
        if part.recourse or not np.isfinite(costs := self.costs(part, part.points)).all():
            return
        top = self.highest_known(part)[0]
        if highest.in_unseen_corners(
            part, part.ambiguity, costs, top
        ) > costs.std() + PRECISION * abs(top):
            warn(
                f"{shorten(part.cost, 60)} reaches {top:.3g} on the support, but only "
                f"{costs.max():.3g} at the band's points, so its worst case may be far higher. "
                "certify allows for that. Raise n_points, or narrow the support."
            )

    # What the gate compares with a method's bound

    @_at_its_values
    def solved_loss(self, choose: Choose = own_points) -> float:
        """Return the exact loss, with each term that has variables on the chosen points."""
        loss = self.evaluator.as_solved.loss
        return loss(self.measures(loss.terms, choose)[0], self.x)

    @_at_its_values
    def spread(self, choose: Choose = own_points) -> float:
        """Return how much the loss varies with the outcome."""
        loss = self.evaluator.as_solved.loss
        losses, spreads = self.measures(loss.terms, choose)
        weights = np.abs(loss.linearized(losses, self.x)[2])
        return float(np.nan_to_num(weights @ spreads, posinf=0.0))

    @_at_its_values
    def allowed_gap(self, tol: float, choose: Choose, enough: float = np.inf) -> float:
        """Return how far its loss may be from a bound, or any smaller gap that is `enough`."""
        if not np.isfinite(value := self.solved_loss(choose)):
            return 0.0
        spread = self.spread(choose)
        if (allowed := tol * scale_of(value, spread)) >= enough:
            return allowed
        losses = self.measures(self.evaluator.as_solved.loss.terms, choose)[0]
        scale, rounding = self.evaluator.scale.at(self.x, losses, spread)
        return max(allowed, tol * scale) + rounding

    # The score

    def score(self, choose: Choose = own_points) -> Score:
        """Return the objective and the violations, with every worst case on the chosen points.

        `rows.pool.score_of` gives the same on rows.
        """
        best = self.with_best_multipliers(choose)
        loss = best.outer.loss(best.measures(best.outer.loss.terms, choose)[0])
        return Score(loss, self.model.sense, partial(best._violations, choose))

    @_at_its_values
    def _violations(self, choose: Choose) -> list[Violation]:
        listing = self.evaluator.listing
        checks = [listing.deterministic, listing.beyond_the_points]
        for part in self.model.all_parts:
            ambiguity: Any = choose(part.ambiguity)
            points = ambiguity.points if ambiguity.has_points else part.points
            checks.append(listing.at_outcomes(part, points))
        found = violations_at(self.x, joined(checks), self.evaluator.layout)
        found += self.violations_in_many_columns
        for row, excess in self.outer.excesses.items():
            losses, spreads = self.measures(excess.terms, choose)
            values = excess.entries(losses)
            _, in_terms, sizes = excess.slopes(losses, entries=np.arange(len(values)))
            if np.any(broken := values > allowed_excess(in_terms, FEASIBLE * spreads, sizes)):
                found.append(Violation(row, float(values[broken].max())))
        return found

    # Rows

    @_at_its_values
    def fitted_rows(self, random: RandomVariable) -> list[Observations]:
        """Return the rows of a random variable's set, and any others that it was solved on."""
        found = list(random.ambiguity.fitted_rows)
        if self.model.solved_on is not None and not self.model.solved_on.are_current:
            with self.model.solved_on.lent():
                found += random.ambiguity.fitted_rows
        return found

    @_at_its_values
    def costs(self, part: Part, points: Array) -> Array:
        """Return a part's loss at each outcome. Terms that share a recourse share its choice."""
        return self.recourse.costs(part, points)

    @_at_its_values
    def costs_or_ruin(self, part: Part, points: Array) -> Array:
        """Return `costs`, and where the decision leaves an atom's domain, inf and no error."""
        if part in self.recourse.in_doubt:
            warn(shared_recourse.ON_NEW_ROWS)
        poles.refuse_zero_divisors([part.cost, *part.constraints], points)
        if part.recourse or any(variable.is_complex() for variable in part.variables):
            return self.costs(part, points)
        costs = part.costs_at(points)
        return np.where(np.isfinite(costs), costs, np.inf)

    @_at_its_values
    def at(self, expression: cp.Expression, points: Array) -> Array:
        """Return an expression with no recourse at each outcome."""
        return costs_at(expression, points)

    def losses(self, terms: Sequence[WorstCase], rows: Rows) -> Array:
        """Return each term's loss, with a row for each outcome."""
        table = np.zeros((row_count(rows), len(terms)))
        for column, term in enumerate(terms):
            for part in term.row_parts:
                table[:, column] += self.costs_or_ruin(part, outcomes_of(part, rows))
        return table

    def row_losses(self, rows: Rows) -> Array:
        """Return the loss at each outcome, as if that outcome were the only one."""
        return self.outer.loss(self.losses(self.outer.loss.terms, rows))

    # The highest cost

    @_at_its_values
    def highest(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        random: RandomVariable,
        region: Region,
    ) -> float:
        """Return a proven bound on a cost over a region. It is infinite if none can be shown."""
        return highest.highest(cost, constraints, random, region)

    @_at_its_values
    def highest_known(self, part: Part) -> tuple[float, bool]:
        """Return a part's highest cost on its box, and whether that is proved or only seen."""
        box, rows = part.ambiguity.region, self.recourse.constraints.get(part, [])
        if np.isfinite(top := self.highest(part.cost, rows, part.random, box)):
            return top, True
        with suppress(ModelError):  # a cost that is not finite at a corner shows nothing
            top = float(self.costs(part, highest.some_corners(box)).max())
        return top, False

    @_at_its_values
    def highest_in_cells(self, part: Part, cells: Any, costs: Array) -> tuple[Array, bool]:
        """Return the most that a part costs in each cell, and whether that is proved."""
        return highest.in_cells(part, cells, costs, self.recourse)

    @_at_its_values
    def cost_range(
        self,
        columns: Mapping[RandomVariable, list[int]],
        box: Array,
        outcome: RandomVariable,
        thresholds: Mapping[WorstCase, float],
    ) -> CostRange:
        """Return the range of the loss over a box. Two ranges bound one's excess over the other."""
        return upper_bounds.cost_range(
            self.model, self.outer.loss, self.recourse, columns, box, outcome, thresholds
        )

    @_at_its_values
    def holds_throughout(
        self, row: cp.Constraint, random: RandomVariable, region: Region, outcomes: Array
    ) -> bool:
        """Return whether a constraint that holds at some outcomes is proved on a region."""
        excess = whole_region.relative_excess(row, outcomes)
        return self.highest_without_noise(excess, random, region, outcomes) <= FEASIBLE

    @cached_property
    @_at_its_values
    def violations_in_many_columns(self) -> list[Violation]:
        """Those of `subject_to` on a box with too many corners to list."""
        found = []
        for part in filter(reaches_its_corners, self.model.parts):
            random, region = part.random, part.random.base_set.region
            for row in whole_region.without_corners(part.constraints, random, region):
                if not self.holds_throughout(row, random, region, part.points):
                    excess = self.highest(whole_region.largest_excess(row), [], random, region)
                    found.append(Violation(row, excess))
        return found

    def without_noise(self, costs_of: Callable[["Decision"], Array]) -> "Decision":
        """Return the decision with zeros where only a solver's noise keeps it from zero.

        A weight of -1e-10 makes any loss possible at an open end. An entry is noise only if some
        typical costs, which `costs_of` gives, hardly change without it.
        """
        x = self.x
        small = np.abs(x) < SOLVER_NOISE * np.abs(x).max(initial=0.0)
        clean, before = self.moved_to(np.where(small, 0.0, x)), costs_of(self)
        with np.errstate(invalid="ignore"):  # a row may cost infinitely much under both
            same = np.abs(costs_of(clean) - before).max() <= FEASIBLE * np.abs(before).mean()
        return clean if same else self

    def highest_without_noise(
        self, cost: cp.Expression, random: RandomVariable, region: Region, rows: Array
    ) -> float:
        """Return `highest` once the noise that these rows cannot show is gone."""
        rows = rows[:: 1 + len(rows) // whole_region.FEW_ROWS]
        if isinstance(region, Box):
            region = Box(region.low, region.high, column_units(rows))
        clean = self.without_noise(lambda decision: decision.at(cost, rows))
        return clean.highest(cost, [], random, region)


def outcomes_of(part: Part, rows: Rows) -> Array:
    if part.random.placeholder:
        return np.zeros(row_count(rows))
    if sources := part.random.sources:
        if len({len(rows[random]) for random in sources}) > 1:
            raise DataError(
                f"A cost couples {part.random.name()}, so their rows must have been recorded "
                "together. Pass as many for each, in one order."
            )
        return np.column_stack([rows[random] for random in sources])
    return rows[part.random].reshape(-1, *part.ambiguity.shape)


def row_count(rows: Rows) -> int:
    if not rows:
        raise ModelError(
            "The model has no random variable, so nothing says what its decision costs on new "
            "rows. Write the cost in RandomVariable(EmpiricalAmbiguity(...)), even for one value."
        )
    return max(map(len, rows.values()))


def _frozen(value: Any) -> Array:
    copy = np.array(trees.dense(value))
    copy.flags.writeable = False
    return copy
