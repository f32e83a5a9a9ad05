"""One solved problem of a policy, and how its decision fares at the outcomes that then come."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.certificates import feasibility
from cvxdro.certificates.claims import claims_of
from cvxdro.certificates.shared_recourse import SharedRecourse
from cvxdro.costs.numeric import costs_at
from cvxdro.cvxpy_internals import assign
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.provenance import required_sources
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import SOLVER_NOISE


class Excess(NamedTuple):
    """By how much a constraint failed at each outcome. It is negative where there was room."""

    constraint: str
    values: Array
    level: float  # of the CVaR that it limits: 0 for a mean, and 1 for every outcome


class Decision:
    """`given` are the rows that the model got. Later outcomes have the same columns."""

    def __init__(self, problem: cp.Problem, given: GivenRows) -> None:
        self.problem, self._given = problem, given
        if problem.status not in cp.settings.SOLUTION_PRESENT or problem.value is None:
            raise ModelError(f"There is no decision: the problem is {problem.status}.")

    @cached_property
    def model(self) -> Model:
        return Model(self.problem)

    @cached_property
    def sources(self) -> dict[RandomVariable, list[int]]:
        """The columns that each random variable stands for."""
        return required_sources(self.model.random_variables, self._given)

    @cached_property
    def recourse(self) -> SharedRecourse:
        return SharedRecourse(self.model)

    def values(self) -> dict[str, Array]:
        """Return the variables' values by name. One without a name of its own is var0, var1..."""
        found: dict[str, Array] = {}
        for place, variable in enumerate(self.problem.variables()):
            name = f"var{place}" if variable.name() == f"var{variable.id}" else variable.name()
            found[f"{name}{place}" if name in found else name] = trees.dense(variable.value).copy()
        return found

    def drop_noise(self) -> None:
        """Set the entries to zero that only a solver's noise keeps from it."""
        for variable in self.problem.variables():
            sizes = np.abs(value := trees.dense(variable.value))
            assign(variable, np.where(sizes < SOLVER_NOISE * sizes.max(), 0.0, value))

    def _points(self, part: Part, outcomes: GivenRows) -> Array:
        if part.random.placeholder:
            return np.zeros(len(outcomes))
        return outcomes.numbers(self.sources[part.random]).reshape(-1, *part.ambiguity.shape)

    def _losses(self, terms: Sequence[WorstCase], outcomes: GivenRows) -> Array:
        """Return each term's loss, with a row for each outcome."""
        table = np.zeros((len(outcomes), len(terms)))
        for column, term in enumerate(terms):
            for part in term.parts:
                table[:, column] += self.recourse.costs(part, self._points(part, outcomes))
        return table

    def costs(self, outcomes: GivenRows) -> Array:
        """Return the objective at each outcome, as if it were the only one. A profit is negated."""
        terms = trees.find(WorstCase, self.problem.objective)
        place = {term: k for k, term in enumerate(terms)}
        with np.errstate(all="ignore"):
            return self.model.sense * np.array(
                [
                    self.model.objective_with(lambda t, own=own: t.sense * own[place[t]])  # type: ignore[misc]
                    for own in self._losses(terms, outcomes)
                ]
            )

    def excesses(self, outcomes: GivenRows) -> list[Excess]:
        """Return how each worst-case constraint, and each of `subject_to`, fared."""
        found = []
        has_limits = any(trees.find(WorstCase, row) for row in self.problem.constraints)
        for limit in claims_of(self.model)[1] if has_limits else []:
            terms = limit.claim.terms
            values = np.array([limit.claim.at(list(own)) for own in self._losses(terms, outcomes)])
            level = min(1.0 if term.over_support else term.level or 0.0 for term in terms)
            found.append(Excess(shorten(limit.constraint), values - limit.most, level))
        for part in self.model.all_parts:
            for row in feasibility.on_each_outcome(part.constraints):
                values = costs_at(feasibility.excess(row), self._points(part, outcomes))
                found.append(Excess(shorten(row), values, 1.0))
        return found


def stacked(values: Sequence[Mapping[str, Array] | None]) -> dict[str, Array]:
    """Return each variable's values with one entry for each decision, or NaN where it has none."""
    found = {}
    for name in dict.fromkeys(name for own in values for name in own or ()):
        entries = [(own or {}).get(name) for own in values]
        shapes = {entry.shape for entry in entries if entry is not None}
        if len(shapes) == 1:
            gap = np.full(shapes.pop(), np.nan)
            found[name] = np.array([gap if entry is None else entry for entry in entries])
        else:  # its shape follows the number of scenarios
            found[name] = np.fromiter(entries, dtype=object, count=len(entries))
    return found
