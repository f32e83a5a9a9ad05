"""Score many decisions of one run on the fine points, with tapes that are built once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvxdro.costs.numeric import NumericCost
from cvxdro.evaluation.decision import Choose, Decision
from cvxdro.evaluation.feasibility.listing import joined, violations_at
from cvxdro.evaluation.feasibility.repair import Checks
from cvxdro.evaluation.feasibility.worst_cases import allowed_excess
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import Measure, Part, spread_of
from cvxdro.modeling.parts.on_points import PartOnPoints, worst_of
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE, OPTIMAL

DEVIATIONS = 3  # standard errors: the most that the mean of some draws is taken to be off


class Scorer:
    """Any x is a decision of the same model as `decision`. Use it inside `decision.held()`."""

    def __init__(self, decision: Decision, draws: Sequence[Choose]) -> None:
        self._decision, self._draws = decision, draws
        self._outer = decision.evaluator.as_written
        self._tapes: dict[tuple[Part, Any], NumericCost] = {}
        self._is_real = not any(variable.is_complex() for variable in decision.model.variables)

    def loss(self, x: Array) -> float:
        """Return the loss, as a mean over the draws."""
        loss = self._outer.loss
        return float(loss(self._measures(loss.terms, x, spreads=False)[..., 0], x).mean())

    def is_feasible(self, x: Array) -> bool:
        if violations_at(x, self._checks, self._decision.evaluator.layout):
            return False
        return not any(self.violation(excess, x) for excess in self._outer.excesses.values())

    def violation(self, excess: OuterFunction, x: Array) -> float:
        """Return by how much a worst-case constraint is broken, or 0 if the points cannot tell."""
        measures = self._measures(excess.terms, x, spreads=True)
        each_draw = excess.entries(measures[..., 0], x)
        values = each_draw.mean(axis=0)
        if not 0 < values.max() < np.inf:
            return max(float(values.max()), 0.0)
        losses, spreads = measures.mean(axis=0).T
        errors = [sum(self._grid_error(part, x) for part in term.parts) for term in excess.terms]
        _, in_terms, sizes = excess.slopes(losses, x, np.arange(len(values)))
        # On points that no method saw, none is held more tightly than to the optimum.
        sets = [[part.ambiguity for part in term.parts] for term in excess.terms]
        are_finer = [any(self._draws[0](each) is not each for each in own) for own in sets]
        tolerances = np.where(are_finer, OPTIMAL, FEASIBLE)
        allowed = allowed_excess(in_terms, tolerances * spreads + errors, sizes)
        if len(each_draw) > 1:
            with np.errstate(invalid="ignore"):  # an entry with no limit is infinite
                allowed += DEVIATIONS * each_draw.std(axis=0, ddof=1) / np.sqrt(len(each_draw))
        return float(values[values > allowed].max(initial=0.0))

    def _grid_error(self, part: Part, x: Array) -> float:
        """Return how far a worst case can move as each point of a fine grid moves in its cell."""
        grid: Any = self._draws[0](part.ambiguity)
        is_random = grid is not self._draws[-1](part.ambiguity)
        if grid is part.ambiguity or grid.only_at_points or grid.shape or is_random:
            return 0.0
        costs, order = self._costs(part, grid, x), np.argsort(grid.points)
        to_the_edge = np.abs(np.gradient(costs[order])) / 2
        return float(worst_of(costs, grid, part.level)[1][order] @ to_the_edge)

    @cached_property
    def _checks(self) -> Checks:
        """The constraints that have no term."""
        listing, parts = self._decision.evaluator.listing, self._decision.model.all_parts
        sets = dict.fromkeys((p, choose(p.ambiguity)) for choose in self._draws for p in parts)
        at_points = (listing.at_outcomes(p, getattr(each, "points", p.points)) for p, each in sets)
        return joined([listing.deterministic, *at_points, listing.beyond_the_points])

    def _measures(self, terms: Sequence[WorstCase], x: Array, spreads: bool) -> Array:
        """Return the losses and, if asked, the spreads, in the shape (draws, terms, 2)."""
        found = np.zeros((len(self._draws), len(terms), 2))
        for row, choose in zip(found, self._draws):
            for entry, term in zip(row, terms):
                if all(map(self._has_a_tape, term.parts)):
                    for part in term.parts:
                        entry += self._measure(part, choose(part.ambiguity), x, spreads)
                else:
                    entry += self._at(x).measure(term, choose)
        return found

    def _measure(self, part: Part, ambiguity: Any, x: Array, spread: bool) -> Measure:
        costs = self._costs(part, ambiguity, x)
        if not np.isfinite(costs).all():
            return Measure(np.inf, 0.0)  # outside its domain a convex function is infinite
        probabilities, weights = worst_of(costs, ambiguity, part.level)
        return Measure(
            float(weights @ costs), spread_of(costs, probabilities, ambiguity) if spread else 0.0
        )

    def _costs(self, part: Part, ambiguity: Any, x: Array) -> Array:
        if not self._has_a_tape(part):
            return self._at(x).costs(part, ambiguity.points)
        if (part, ambiguity) not in self._tapes:
            variables = self._decision.model.variables
            self._tapes[part, ambiguity] = NumericCost(part.cost, variables, ambiguity.points)
        return self._tapes[part, ambiguity].costs(x)

    def _has_a_tape(self, part: Part) -> bool:
        return self._is_real and isinstance(part, PartOnPoints) and not part.recourse

    def _at(self, x: Array) -> Decision:
        decision = self._decision
        return decision if np.array_equal(x, decision.x) else decision.moved_to(x)
