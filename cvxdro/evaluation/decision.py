"""A decision as a frozen value. Everything that judges or scores a decision asks this class."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar, cast

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Ambiguity
from cvxdro.costs.numeric import costs_at
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.errors import ModelError
from cvxdro.evaluation import ceilings, claims, feasibility, highest
from cvxdro.evaluation.ceilings import CostRange
from cvxdro.evaluation.claims import Claim, Limit
from cvxdro.evaluation.feasibility import Violation
from cvxdro.evaluation.shared_recourse import SharedRecourse
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.inputs.table import row_weights
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.model import Model, is_as_solved
from cvxdro.modeling.parts.base import UNSOLVED, Measure, Part, PartSolution
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.regions import Box, Region, column_units
from cvxdro.tolerances import FEASIBLE, PRECISION, SOLVER_NOISE, allowance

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


class Excess(NamedTuple):
    """By how much a constraint failed at each outcome. It is negative where there was room."""

    constraint: cp.Constraint
    values: Array
    level: float  # of the CVaR that it limits: 0 for a mean, and 1 for every outcome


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
    choices: Mapping[Recourse, Array | None]  # of each recourse on a scenario tree
    recourse: SharedRecourse
    _measured: dict[Any, Measure] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: Model,
        values: Mapping[cp.Variable, Array] | None = None,
        solutions: Mapping[Part, PartSolution] | None = None,
    ) -> "Decision":
        """Return the decision with these values, or else with those that the variables hold."""
        if values is None:
            for variable in (each for each in model.variables if each.value is None):
                status = model.problem.status
                raise ModelError(
                    f"There is no decision: {variable.name()} has no value, and the problem "
                    f"{f'is {status}' if status else 'has not been solved'}. Solve it first, or "
                    "set the variables' values."
                )
            values = {variable: variable.value for variable in model.variables}
            solutions = {p: t.solution_for(p) for t in model.all_terms for p in t.parts}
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
            SharedRecourse(model),
        )

    @property
    def entries(self) -> Array:
        """All its values as one flat vector."""
        flat = (self.values[variable].ravel() for variable in self.model.variables)
        return np.concatenate([np.zeros(0), *flat])

    def moved_to(self, entries: Array, solutions: Any = None) -> "Decision":
        """Return another decision of the same model, under the same parameters."""
        values = trees.by_variable(self.model.variables, _frozen(entries))
        solutions = solutions or {
            part: PartSolution(shared_constraints=found.shared_constraints)
            for part, found in self.solutions.items()
        }
        return replace(self, values=values, solutions=solutions)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Let the model's variables and parameters have this decision's values for a while."""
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

    def require_feasible(self) -> "Decision":
        """Return the decision, or refuse it if it breaks a plain constraint."""
        with self.held():
            solved = self.model.problem.status == cp.OPTIMAL and is_as_solved(self.model.problem)
        for violation in self.violations(by_a_solver=solved):
            raise feasibility.broken(*violation)
        return self

    @property
    def adds_its_terms(self) -> bool:
        """Whether the objective is a weighted sum of its terms, plus something sure."""
        alone = isinstance(self.model.problem.objective.expr, WorstCase)
        return alone or self.claims[0].weights is not None

    # The worst case
    @_at_its_values
    def measure(self, term: WorstCase, choose: Choose = own_points) -> Measure:
        """Return a term's exact worst loss, with its spread."""
        keys = [(part, choose(part.ambiguity)) for part in term.parts]
        for part, ambiguity in (key for key in keys if key not in self._measured):
            found = self.solutions.get(part, UNSOLVED)
            self._measured[part, ambiguity] = part.measure(found, ambiguity)
        return Measure(*np.sum([self._measured[key] for key in keys], axis=0).tolist())

    @_at_its_values
    def terms(self, choose: Choose = own_points) -> dict[WorstCase, Measure]:
        """Return the measure of each term in the objective."""
        return {term: self.measure(term, choose) for term in self.model.objective_terms}

    @_at_its_values
    def loss_with(self, losses: Mapping[WorstCase, float]) -> float:
        """Return the model's loss if its terms had these losses."""
        with np.errstate(all="ignore"):
            return self.model.sense * self.model.objective_with(lambda t: t.sense * losses[t])

    def loss(self, choose: Choose = own_points) -> float:
        """Return the exact loss, with every worst case worked out afresh."""
        return self.loss_with({term: own.value for term, own in self.terms(choose).items()})

    def objective(self, choose: Choose = own_points) -> float:
        return self.model.sense * self.loss(choose)

    def spread(self, choose: Choose = own_points) -> float:
        """Return how much the loss varies with the outcome."""
        raised = {term: own.value + own.spread for term, own in self.terms(choose).items()}
        return float(np.nan_to_num(abs(self.loss_with(raised) - self.loss(choose)), posinf=0.0))

    @cached_property
    def neighbours(self) -> list["Decision"]:
        """Two decisions that no solver could tell from this one."""
        x = self.entries
        step = np.random.default_rng(0).uniform(0.5, 1, len(x)) * np.abs(x).max(initial=0.0)
        return [self.moved_to(x + sign * PRECISION * step) for sign in (1, -1)]

    def resolution(self, quantity: Callable[["Decision"], float]) -> float:
        """Return how much a quantity changes between decisions that no solver could tell apart."""
        changes = np.abs([quantity(other) - quantity(self) for other in self.neighbours])
        return float(np.nan_to_num(changes, posinf=0.0).max())

    @_at_its_values
    def audit(self) -> None:
        """Warn or refuse if a value rests on something other than the data."""
        for part in self.model.parts:
            part.audit(self.solutions.get(part, UNSOLVED))

    # Constraints

    @_at_its_values
    def violations(self, *, by_a_solver: bool, choose: Choose | None = None) -> list[Violation]:
        """Return the constraints that it breaks.

        Given `choose`, those include the worst-case constraints and `subject_to` at the sets'
        points. `by_a_solver` says that a solver converged on it.
        """
        found = feasibility.of_the_variables(self.model, by_a_solver)
        if choose is None:
            return found
        found += feasibility.at_the_points(self.model, by_a_solver)
        for row, term in self.model.chances.items():
            failing = self.measure(term).value + (term.sense < 0)
            excess = failing - (1 - level_in(row, term))
            found += [Violation(row, excess)] if excess > FEASIBLE else []
        for row in self.model.robust_constraints:
            if (excess := self._excess(row, choose, FEASIBLE)) > 0:
                blur = self.resolution(lambda other, row=row: other._excess(row, choose, 0.0))  # type: ignore[misc]
                found += [] if excess <= blur else [Violation(row, self._excess(row, choose, 0.0))]
        return found

    @_at_its_values
    def _excess(self, row: cp.Constraint, choose: Choose, tol: float) -> float:
        """Return a worst-case constraint's excess, with each term lowered by its allowance."""
        own = [self.measure(term, choose) for term in self.model.terms]
        if not np.isfinite([each.value for each in own]).all():
            tol = 0.0
        lowered = [each.value - (allowance(tol, *each) if tol else 0.0) for each in own]
        known = self.model.with_terms(row, [cp.Constant(value) for value in lowered])
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(feasibility.excess(known).value, nan=np.inf))

    @cached_property
    @_at_its_values
    def claims(self) -> tuple[Claim, list[Limit]]:
        """The loss and the worst-case constraints, as functions of the terms' losses."""
        return claims.claims_of(self.model)

    # Rows

    @_at_its_values
    def costs(self, part: Part, points: Array) -> Array:
        """Return a part's loss at each outcome. Terms that share a recourse share its choice."""
        return self.recourse.costs(part, points)

    @_at_its_values
    def at(self, expression: cp.Expression, points: Array) -> Array:
        """Return an expression with no recourse at each outcome."""
        return costs_at(expression, points)

    def losses(self, terms: Sequence[WorstCase], rows: Rows) -> Array:
        """Return each term's loss, with a row for each outcome."""
        table = np.zeros((_count(rows), len(terms)))
        for column, term in enumerate(terms):
            for part in term.parts:
                table[:, column] += self.costs(part, outcomes_of(part, rows))
        return table

    def row_losses(self, rows: Rows) -> Array:
        """Return the loss at each outcome, as if that outcome were the only one."""
        terms = self.model.objective_terms
        return np.array([self.loss_with(dict(zip(terms, own))) for own in self.losses(terms, rows)])

    def term_loss_on(self, term: WorstCase, rows: Rows, groups: Array | None = None) -> float:
        """Return a term's loss with the rows in place of its sets. Each group counts alike."""
        each = (self.costs(part, outcomes_of(part, rows)) for part in term.parts)
        return sum(risk(term, costs, groups) for costs in each)

    def objective_on(self, rows: Rows, groups: Array | None = None) -> float:
        """Return the objective with each worst case replaced by the rows' mean, CVaR or maximum."""
        losses = {
            term: self.term_loss_on(term, rows, groups) for term in self.model.objective_terms
        }
        return self.model.sense * self.loss_with(losses)

    @_at_its_values
    def excesses(self, rows: Rows) -> list[Excess]:
        """Return how each worst-case constraint, and each of `subject_to`, fares at the rows."""
        found, limited = [], trees.find(WorstCase, *self.model.problem.constraints)
        for limit in self.claims[1] if limited else []:
            terms = limit.claim.terms
            values = np.array([limit.claim.at(list(own)) for own in self.losses(terms, rows)])
            level = min(term.tail_level for term in terms)
            found.append(Excess(limit.constraint, values - limit.most, level))
        for part in self.model.all_parts:
            for row in feasibility.on_each_outcome(part.constraints):
                values = self.at(feasibility.excess(row), outcomes_of(part, rows))
                found.append(Excess(row, values, 1.0))
        return found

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
        return ceilings.cost_range(self.model, self.recourse, columns, box, outcome, thresholds)

    def without_noise(self, costs_of: Callable[["Decision"], Array]) -> "Decision":
        """Return the decision with zeros where only a solver's noise keeps it from zero.

        A weight of -1e-10 makes any loss possible at an open end. An entry is noise only if some
        typical costs, which `costs_of` gives, hardly change without it.
        """
        x = self.entries
        small = np.abs(x) < SOLVER_NOISE * np.abs(x).max(initial=0.0)
        clean, before = self.moved_to(np.where(small, 0.0, x)), costs_of(self)
        same = np.abs(costs_of(clean) - before).max() <= FEASIBLE * np.abs(before).mean()
        return clean if same else self

    def highest_without_noise(
        self, cost: cp.Expression, random: RandomVariable, region: Region, rows: Array
    ) -> float:
        """Return `highest` once the noise that these rows cannot show is gone."""
        rows = rows[:: 1 + len(rows) // feasibility.FEW_ROWS]
        if isinstance(region, Box):
            region = Box(region.low, region.high, column_units(rows))
        clean = self.without_noise(lambda decision: decision.at(cost, rows))
        return clean.highest(cost, [], random, region)


def risk(term: WorstCase, losses: Array, groups: Array | None = None) -> float:
    """Return the mean, the CVaR or the maximum of some losses, whichever the term takes."""
    return risk_at(term.tail_level, losses, groups)


def risk_at(level: float, losses: Array, groups: Array | None = None) -> float:
    """Return the CVaR of some losses. At level 0 that is their mean, and at 1 their maximum."""
    if level == 1:
        return float(losses.max())
    weights = row_weights(groups, len(losses))
    if level and np.isfinite(losses).all():
        weights = tail_weights(losses, weights, level)
    return float(weights @ losses)


def outcomes_of(part: Part, rows: Rows) -> Array:
    if part.random.placeholder:
        return np.zeros(_count(rows))
    return rows[part.random].reshape(-1, *part.ambiguity.shape)


def _count(rows: Rows) -> int:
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
