"""The exact value and a subgradient of a model, on fixed points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.costs.numeric import NumericCost
from cvxdro.evaluation.evaluator import Evaluator
from cvxdro.evaluation.feasibility.listing import joined
from cvxdro.evaluation.feasibility.repair import Checks, repaired
from cvxdro.evaluation.feasibility.residuals import residuals_of
from cvxdro.evaluation.outer import OuterFunction, excess_of
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import spread_of
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FLOAT_NOISE, NEAR_ZERO, PRECISION, WIDEST

SHRUNK = 4.0  # times: a loss that has fallen so far has another scale


class Trial(NamedTuple):
    """The model at one x. Arrays have one entry, or one row, for each term or robust constraint."""

    x: Array
    loss: float
    terms: Array
    slopes: Array
    spreads: Array  # how much each term's cost varies with the outcome
    spread: float  # the same for the loss
    # Sizes by which to scale a step. They are the spreads where those exist, and judge nothing.
    term_units: Array
    unit: float
    loss_slope: Array  # of the loss in x, the terms held fixed
    excess: Array  # positive where a constraint is violated
    excess_units: Array
    excess_slopes: Array  # in x, the terms held fixed
    excess_weights: Array  # its slopes in the terms

    @property
    def violation(self) -> float:
        return float(np.max(self.excess / self.excess_units, initial=-np.inf))

    @property
    def normals(self) -> Array:
        """A subgradient of each constraint's excess."""
        return self.excess_slopes + self.excess_weights @ self.slopes

    def tolerance(self, tol: float) -> float:
        """Return `tol` of the loss, kept near its spread. `ExactOracle.tolerance` adds to this."""
        return tol * min(max(abs(self.loss), NEAR_ZERO * self.spread), WIDEST * self.spread)


class Terms(NamedTuple):
    values: Array
    slopes: Array
    spreads: Array


class ExactOracle:
    """`choose` swaps each set for the one whose points to use."""

    def __init__(self, model: Model, choose: Callable[[Any], Any] = lambda same: same) -> None:
        self.model, self.evaluator, self.choose = model, Evaluator(model), choose
        self._parts = model.parts_on_points()
        self.sets = {part: choose(part.ambiguity) for _, part in self._parts}
        self.costs = {
            part: NumericCost(part.cost, model.variables, ambiguity.points)
            for part, ambiguity in self.sets.items()
        }
        self.stand_ins = [cp.Variable() for _ in model.terms]
        self.loss = model.with_terms(model.loss, self.stand_ins)
        self.excesses = [
            model.with_terms(excess_of(row), self.stand_ins) for row in model.robust_constraints
        ]
        outer, self._place_of = self.evaluator.as_solved, {t: k for k, t in enumerate(model.terms)}
        self._functions = [
            (g, self.places(g.terms)) for g in [outer.loss, *outer.excesses.values()]
        ]
        self._unit = 0.0, 0.0  # a loss, and its scale there
        self._latest: tuple[Array, Trial | None] | None = None

    def places(self, terms: Sequence[WorstCase]) -> Array:
        return np.array([self._place_of[term] for term in terms], dtype=int)

    def outer(self, x: Array, terms: Array) -> tuple[float, Array, Array]:
        """Return the loss, with its slopes in x and in all the terms."""
        return _linearized(*self._functions[0], x, terms)

    def worst(self, part: Any, x: Array) -> tuple[Array, ...] | None:
        """Return the costs, the worst case and the value's weights, or None if not finite."""
        costs = self.costs[part].costs(x)
        return (costs, *part.worst(costs, self.sets[part])) if np.isfinite(costs).all() else None

    def __call__(self, x: Array) -> Trial | None:
        """Return the trial at x, or None where the model is not finite.

        A point that a solver's noise has put outside the plain constraints is first moved in. Its
        loss would be too low, and outside an atom's domain its cut would be false as well.
        """
        inside = repaired(x, self._term_free, self.evaluator.layout)
        return None if inside is None else self._trial(inside)

    def feasible_near(self, x: Array, metric: Array | None) -> Trial | None:
        """Return the trial at a point near x that meets the worst-case constraints too, or None."""
        trial = self(x)
        if trial is None or trial.violation <= PRECISION:
            return trial
        inside = repaired(trial.x, self._every_check, self.evaluator.layout, metric)
        return None if inside is None else self._trial(inside)

    def tolerance(self, tol: float, trial: Trial) -> float:
        """Return the gap at which to stop. It is never more than the gate allows that trial."""
        scale, rounding = self._scale(trial.x, trial.terms, trial.spread)
        return max(trial.tolerance(tol), tol * scale) + rounding / 2

    def _scale(self, x: Array, terms: Array, spread: float) -> tuple[float, float]:
        return self.evaluator.scale.at(x, terms[self._functions[0][1]], spread)

    def _unit_near(self, x: Array, terms: Array, loss: float) -> float:
        """Return the scale of a loss with no spread. It is slow to measure, and slow to change."""
        measured_at, unit = self._unit
        has_shrunk = abs(loss) < min(abs(measured_at), unit) / SHRUNK
        if has_shrunk or not abs(loss - measured_at) < WIDEST * unit:
            self._unit = loss, self._scale(x, terms, 0.0)[0]
        return self._unit[1]

    @cached_property
    def _term_free(self) -> Checks:
        listing = self.evaluator.listing
        at_points = (listing.at_outcomes(part, each.points) for part, each in self.sets.items())
        # These stand for chance constraints, and for constraints whose terms are numbers.
        written, layout = set(self.model.problem.constraints), self.evaluator.layout
        derived = [row for row in self.model.plain_constraints if row not in written]
        forms = [residuals for row in derived for residuals in residuals_of(row, layout)]
        return joined(
            [listing.deterministic, *at_points, listing.beyond_the_points, Checks([], forms, [])]
        )

    @cached_property
    def _every_check(self) -> Checks:
        checks = self.evaluator.checks(lambda x: _WorstCases(self, self._trial(x)), PRECISION)
        return checks._replace(domains=self._term_free.domains)

    def _trial(self, x: Array) -> Trial | None:
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = x.copy(), self._evaluated(x)
        return self._latest[1]

    def terms(self, x: Array) -> Terms | None:
        """Return the terms at x as it is, or None if a cost is not finite."""
        count = len(self.model.terms)
        terms = Terms(np.zeros(count), np.zeros((count, len(x))), np.zeros(count))
        with np.errstate(all="ignore"):
            for index, part in self._parts:
                if (found := self.worst(part, x)) is None:
                    return None
                costs, probabilities, weights = found
                terms.values[index] += weights @ costs
                terms.slopes[index] += self.costs[part].gradient(x, weights)
                terms.spreads[index] += spread_of(costs, probabilities, self.sets[part], part.level)
        return terms

    def functions(self, x: Array) -> tuple[Array, Array]:
        """Return the loss and then each excess at x as it is, with their subgradients in rows."""
        count = len(self._functions)
        outside = Checks(self._term_free.domains, [], []).broken_at(x)
        if outside or not np.isfinite(x).all() or (terms := self.terms(x)) is None:
            return np.full(count, np.inf), np.full((count, len(x)), np.nan)
        with np.errstate(all="ignore"):
            values, direct, through = self._outer_functions(x, terms.values)
            return values, direct + through @ terms.slopes

    def _outer_functions(self, x: Array, terms: Array) -> list[Array]:
        linear = (_linearized(g, places, x, terms) for g, places in self._functions)
        return [np.array(column) for column in zip(*linear)]

    def _evaluated(self, x: Array) -> Trial | None:
        if (found := self.terms(x)) is None:
            return None
        terms, slopes, spreads = found
        with np.errstate(all="ignore"):
            varying = spreads * (spreads > FLOAT_NOISE * np.abs(terms))
            term_units = _units(varying, terms, slopes)
            values, direct, through = self._outer_functions(x, terms)
            # A term that is all zero shows no size, so it must not make an excess look small.
            weights = np.abs(through)
            weights[1:, (varying == 0) & (terms == 0)] *= values[1:, None] <= 0
            units = _units(weights @ term_units, values, direct)
        if not np.isfinite(np.r_[values, units, slopes.ravel(), direct[0]]).all():
            return None
        if not through[0].any():  # its size may be a mere shift, so the constraints set its unit
            units[0] = self._unit_near(x, terms, values[0]) or units[0]
        of_the_loss = float(np.abs(through[0]) @ spreads), term_units, float(units[0]), direct[0]
        of_limits = values[1:], units[1:], direct[1:], through[1:]
        return Trial(x, float(values[0]), terms, slopes, spreads, *of_the_loss, *of_limits)


class _WorstCases(NamedTuple):
    """A trial's terms, as the repair asks for them."""

    oracle: ExactOracle
    trial: Trial | None

    def measures(self, terms: Sequence[WorstCase]) -> Array:
        if self.trial is None:
            return np.outer([np.inf, 1.0], np.ones(len(terms)))
        return np.array([self.trial.terms, self.trial.spreads])[:, self.oracle.places(terms)]

    def slopes(self, terms: Sequence[WorstCase]) -> Array:
        assert self.trial is not None
        return self.trial.slopes[self.oracle.places(terms)]


def _linearized(
    function: OuterFunction, places: Array, x: Array, terms: Array
) -> tuple[float, Array, Array]:
    through = np.zeros(len(terms))
    value, direct, through[places] = function.linearized(terms[places], x)
    return value, direct, through


def _units(spreads: Array, values: Array, slopes: Array) -> Array:
    """Return a unit for each function: its spread, or else its size, its slope, or 1."""
    if spreads.all():
        return spreads
    sizes = [spreads, np.abs(values), np.abs(slopes).sum(axis=1)]
    return np.select([size != 0 for size in sizes], sizes, 1.0)
