"""A decision's loss on some rows, written as a mean of independent values.

Only a mean has a standard error. A CVaR is the mean of β + (loss − β)₊ / (1 − level), at its value
at risk β, and an error in β changes that only to second order. A function of several terms is
replaced by its tangent, which is the delta method. A *unit* is a row, or a group of rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.rows.tallies import Tallies
from cvxdro.inputs import Array
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.filling import tail_weights
from cvxdro.tolerances import NUDGE

# With fewer units than these, the interval held too seldom in simulations.
FEWEST_UNITS, FEWEST_IN_THE_TAIL = 10, 5
REACH = 2.0  # standard errors: how far from their estimates the terms' true values are looked for


class NoInterval(Exception):
    """The rows give no interval. Its message says why."""


class Units(NamedTuple):
    """The group of each row, if there are groups, and its probability."""

    groups: Array | None
    chances: Array

    @property
    def name(self) -> str:
        return "rows" if self.groups is None else "groups"

    @property
    def effective_count(self) -> int:
        """How many units of equal weight would give a mean as precise."""
        return round(1 / float(np.sum(self._totals(self.chances) ** 2)))

    def values(self, of_rows: Array) -> Array:
        """Return a value for each unit, whose plain mean and error are the weighted mean's."""
        mean = self.chances @ of_rows
        deviations = self._totals(self.chances * (of_rows - mean))
        return mean + len(deviations) * deviations

    def _totals(self, of_rows: Array) -> Array:
        return of_rows if self.groups is None else np.bincount(self.groups, of_rows)


class TermValues(NamedTuple):
    """A decision's loss, and for each of its terms a column whose mean is that term's loss."""

    loss: OuterFunction
    table: Array  # with a row for each unit

    @classmethod
    def of(cls, tallies: Tallies, units: Units) -> "TermValues":
        loss, terms = tallies.decision.outer.loss, uncertain_terms(tallies.decision)
        for term in terms:
            _require_enough(term, units.effective_count, units.name)
        table = np.zeros((len(units.values(units.chances)), len(loss.terms)))
        for column, term in zip(table.T, loss.terms):
            column[:] = units.values(_as_a_mean(tallies.losses_of(term), term.level, units.chances))
        return cls(loss, table)

    def tangent(self, shift: Array) -> Array:
        """Return each unit's loss, by the tangent where the terms are `shift` from their means."""
        point = self.table.mean(axis=0) + shift
        value, slopes = self.loss(point), self.loss.weights
        if slopes is None and np.isfinite(value):
            slopes = self.loss.slopes(point).in_terms[0].tolist()
        if slopes is None or not np.isfinite([value, *slopes]).all():
            raise NoInterval(
                "on these rows its terms are too near the edge of its objective's domain"
            )
        return value + (self.table - point) @ slopes

    @property
    def values(self) -> Array:
        """A value for each unit. Their mean is the loss on the rows."""
        return self.tangent(np.zeros(self.table.shape[1]))


def uncertain_terms(decision: Decision) -> list[WorstCase]:
    """Return the terms through which the rows change the objective."""
    loss = decision.outer.loss
    weighted = zip(loss.terms, loss.weights or [1.0] * len(loss.terms))
    return [t for t, weight in weighted if weight and not t.parts[0].random.placeholder]


def plausible_shifts(decisions: Sequence[TermValues]) -> list[Array]:
    """Return errors that the terms' means may well have, as one vector for all the decisions.

    An objective such as the larger of two terms has a kink, and the truth may lie on its other
    side. The tangents at these shifts, along each axis of the errors' covariance, reach across it.
    """
    if all(each.loss.weights is not None for each in decisions):
        return []
    table = np.column_stack([each.table for each in decisions])
    deviations = table.std(axis=0)
    scaled = (table - table.mean(axis=0)) / np.where(deviations > 0, deviations, 1.0)
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(table) ** 2)
    shifts = REACH * (axes * np.sqrt(np.maximum(variances, 0.0))).T * deviations
    return [*shifts, *-shifts]


def _require_enough(term: WorstCase, count: int, units: str) -> None:
    if term.over_support:
        raise NoInterval(
            "the highest cost on some rows does not bound that on others. Use max_cvar instead of "
            "max_over_support"
        )
    needed = int(np.ceil(max(FEWEST_UNITS, FEWEST_IN_THE_TAIL / (1 - term.tail_level)) - NUDGE))
    if count < needed:
        what = f"a CVaR at the level {term.level:g}" if term.level else "a mean"
        raise NoInterval(f"{what} needs at least {needed:,} {units}, and these count for {count:,}")


def _as_a_mean(losses: Array, level: float | None, weights: Array) -> Array:
    if not level:
        return losses
    # Where the tail ends just between two rows, either is a value at risk. The lower is the safer.
    threshold = losses[tail_weights(losses, weights, level - NUDGE * weights.min()) > 0].min()
    return threshold + np.maximum(losses - threshold, 0.0) / (1 - level)
