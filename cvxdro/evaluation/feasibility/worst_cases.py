"""The constraints that have terms, as residuals with cuts."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from cvxdro.evaluation.feasibility.residuals import Cuts, Residuals
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.inputs import Array
from cvxdro.modeling.chance import quantiles
from cvxdro.modeling.chance.event import Event
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE, FLOAT_NOISE, LAST_BITS, NUDGE, ROUNDING, TINY


class Terms(Protocol):
    """The terms' worst cases at one decision."""

    def measures(self, terms: Sequence[WorstCase]) -> Array:
        """Return their losses and their spreads, as two rows."""

    def slopes(self, terms: Sequence[WorstCase]) -> Array:
        """Return a subgradient of each one's loss, as a row."""


class WorstCaseLimit:
    """g(x, t(x)) ≤ 0. A worst case is itself worked out by a solver, so it gets a tolerance."""

    def __init__(
        self,
        constraint: cp.Constraint,
        excess: OuterFunction,
        terms_at: Callable[[Array], Terms],
        tol: float,
    ) -> None:
        self._constraint, self._excess, self._terms_at = constraint, excess, terms_at
        self._tol = tol

    def cuts(self, x: Array, reach: float = 0.0) -> Cuts | None:
        terms, here = self._excess.terms, self._terms_at(x)
        losses, spreads = here.measures(terms)
        residuals = self._excess.entries(losses, x)
        if not (entries := np.flatnonzero(residuals > 0)).size:
            return None
        residuals = residuals[entries]
        slopes, in_terms, sizes = self._excess.slopes(losses, x, entries)
        allowed = allowed_excess(in_terms, self._tol * spreads, sizes)
        if np.isfinite(residuals).all() and np.any(residuals > allowed):
            slopes = slopes + in_terms @ here.slopes(terms)
            allowed += FLOAT_NOISE * np.nan_to_num(np.abs(slopes * x), posinf=0.0).sum(axis=1)
        return Cuts(self._constraint, residuals, slopes, allowed)


def allowed_excess(in_terms: Array, errors: Any, sizes: Array) -> Array:
    """Return how far above zero each entry of a constraint may be, if its terms have these errors.

    `in_terms` are the entries' slopes in the terms, and `sizes` are as for `Tape.jacobian`.
    """
    return np.nan_to_num(np.abs(in_terms) @ errors, posinf=0.0) + FLOAT_NOISE * sizes


class ChanceLimit:
    """A limit on a probability. That has no slope, so the cuts are those of its event.

    A solver may return a stock of 57.99999999 for 58, which misses every day with a demand of 58.
    An event forgives the last bits of a float. If `exactly`, not even those may be missed, so that
    a user's own `demand <= stock` holds too.
    """

    def __init__(
        self,
        constraint: cp.Constraint,
        model: Model,
        layout: Layout,
        terms_at: Callable[[Array], Terms],
        exactly: bool,
    ) -> None:
        self._constraint, self._model, self._layout = constraint, model, layout
        self._exactly = exactly
        self._term, self._terms_at = model.chances[constraint], terms_at
        self._risk = 1 - level_in(constraint, self._term)

    def excess(self, x: Array) -> float:
        """Return by how much the worst chance of failing exceeds the chance that is allowed."""
        loss = self._terms_at(x).measures([self._term])[0, 0]
        return float(loss + (self._term.sense < 0) - self._risk)

    @cached_property
    def _event(self) -> Residuals:
        form = self._model.chance_forms[self._constraint]
        return Residuals(self._constraint, form.excess, self._layout, form.points)

    def cuts(self, x: Array, reach: float = 0.0) -> Cuts | None:
        if (excess := self.excess(x)) <= ROUNDING and not self._exactly:
            return None
        values = self._event.values(x)
        wanted = ~(values <= 0) & self._must_hold(values)[:, None]
        if (cuts := self._event.cuts_at(x, values, wanted)) is None:
            no_slope = np.zeros((1, len(x)))
            return Cuts(self._constraint, np.array([excess]), no_slope, np.array([FEASIBLE]))
        return _to_the_last_bit(cuts)

    def _must_hold(self, values: Array) -> Array:
        """Return the outcomes that come nearest to holding, as many as the level needs."""
        if len(values) == 1:
            return np.ones(1, dtype=bool)
        scores = _scores(values)
        ambiguity: Any = self._term.parts[0].ambiguity.at_present_values()
        row_of = np.unique(ambiguity.points, axis=0, return_inverse=True)[1].ravel()
        last = quantiles.first_that_is_enough(ambiguity, scores[row_of], self._risk)
        return scores <= scores[row_of[last]]


class Ties:
    """The samples at which a wanted event fails by a solver's noise alone. They are made to hold.

    The limit may not need them, as when the cost sets the stock at 5.99999997 for 6. But on counts,
    every later day with a demand of 6 would then be a miss.
    """

    def __init__(
        self, constraint: cp.Constraint, event: Event, samples: Array, layout: Layout
    ) -> None:
        self._event = Residuals(constraint, event.excess, layout, np.unique(samples, axis=0))

    def cuts(self, x: Array, reach: float = 0.0) -> Cuts | None:
        values = self._event.values(x)
        wanted = (values > 0) & (_scores(values) <= NUDGE)[:, None]
        return (
            None
            if (cuts := self._event.cuts_at(x, values, wanted)) is None
            else _to_the_last_bit(cuts)
        )


def _scores(values: Array) -> Array:
    """Return by how much an event fails at each outcome, in units that no outlier sets."""
    units = np.maximum(np.median(np.abs(values), axis=0), TINY**0.5)
    return np.nan_to_num(values / units, nan=np.inf).max(axis=1)


def _to_the_last_bit(cuts: Cuts) -> Cuts:
    # The step goes a few bits beyond, so that its own rounding cannot undo it.
    beyond = cuts.allowed * LAST_BITS / FLOAT_NOISE
    return cuts._replace(allowed=0 * beyond, exact=False, beyond=beyond)
