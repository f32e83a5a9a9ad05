"""The exact value and a subgradient of a model, on fixed points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import NonNeg

from cvxdro.costs.numeric import NumericCost
from cvxdro.costs.tape import Tape
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import spread_of
from cvxdro.tolerances import FLOAT_NOISE, PRECISION, WIDEST

FINEST = 1e-10  # of the loss: rounding hides a smaller gap
FLAT_SHARE = 1e-3  # of a sure cost's size: it stands in for the spread that it lacks


class Trial(NamedTuple):
    """The model at one x. Arrays have one entry, or one row, for each term or robust constraint."""

    x: Array
    loss: float
    terms: Array
    slopes: Array
    term_units: Array  # how much each term's cost varies with the outcome
    unit: float  # the same for the loss
    loss_slope: Array  # of the loss in x, the terms held fixed
    excess: Array  # positive where a constraint is violated
    excess_units: Array
    excess_slopes: Array  # in x, the terms held fixed
    excess_weights: Array  # its slopes in the terms
    flat: bool  # no cost varies with the outcome here, so the units are mere sizes

    @property
    def violation(self) -> float:
        return float(np.max(self.excess / self.excess_units, initial=-np.inf))

    @property
    def normals(self) -> Array:
        """A subgradient of each constraint's excess."""
        return self.excess_slopes + self.excess_weights @ self.slopes

    def tolerance(self, tol: float) -> float:
        """Return the gap to accept: `tol` of the loss, unless that is near zero or a constant."""
        size = abs(self.loss)
        if self.flat and size == 0:
            return 0.0  # nothing here has a size
        most = (FLAT_SHARE if self.flat else WIDEST) * self.unit
        closest = min(tol, PRECISION if self.flat else FINEST) * size
        return max(tol * min(max(size, 0.01 * self.unit), most), closest)


class Outer:
    """A scalar function of x and of the terms' values."""

    def __init__(self, expression: cp.Expression, variables: list[cp.Variable]) -> None:
        self._tape = Tape([expression], variables)
        self._bound = self._tape.bind(np.zeros(1))

    def __call__(self, x: Array, terms: Array) -> tuple[float, Array, Array]:
        values = self._tape.forward(self._bound, np.concatenate([x, terms]))
        slope = self._tape.gradient(values, np.ones(1))
        return self._tape.costs(values, 1).item(), slope[: len(x)], slope[len(x) :]


class Oracle:
    """`choose` swaps each set for the one whose points to use."""

    def __init__(self, model: Model, choose: Callable[[Any], Any] = lambda own: own) -> None:
        self.model = model
        self._parts = model.parts_on_points()
        self.sets = {part: choose(part.ambiguity) for _, part in self._parts}
        self.costs = {
            part: NumericCost(part.cost, model.variables, ambiguity.points)
            for part, ambiguity in self.sets.items()
        }
        self.stand_ins = [cp.Variable() for _ in model.terms]
        self.loss = model.with_terms(model.loss, self.stand_ins)
        self.excesses = [
            model.with_terms(-c.expr if isinstance(c, NonNeg) else c.expr, self.stand_ins)
            for c in model.robust_constraints
        ]
        inputs = [*model.variables, *self.stand_ins]
        self.outer = Outer(self.loss, inputs)
        self._excesses = [Outer(cp.max(excess), inputs) for excess in self.excesses]

    def worst(self, part: Any, x: Array) -> tuple[Array, ...] | None:
        """Return the costs, the worst case and the value's weights, or None if not finite."""
        costs = self.costs[part].costs(x)
        return (costs, *part.worst(costs, self.sets[part])) if np.isfinite(costs).all() else None

    def __call__(self, x: Array) -> Trial | None:
        """Return the trial at x, or None outside the model's domain or where it overflows."""
        count = len(self.model.terms)
        (terms, units), slopes = np.zeros((2, count)), np.zeros((count, len(x)))
        with np.errstate(all="ignore"):
            for index, part in self._parts:
                if (found := self.worst(part, x)) is None:
                    return None
                costs, probabilities, weights = found
                terms[index] += weights @ costs
                slopes[index] += self.costs[part].gradient(x, weights)
                units[index] += spread_of(costs, probabilities)
            flats = units <= FLOAT_NOISE * np.abs(terms)
            for index in np.flatnonzero(flats).tolist():
                units[index] = abs(terms[index]) or np.abs(slopes[index]).sum() or 1.0
            loss, unit, loss_slope, _ = _measured(self.outer, x, terms, units)
            measured = [_measured(excess, x, terms, units) for excess in self._excesses]
        excess, excess_units = (np.array([each[k] for each in measured]) for k in (0, 1))
        direct = np.reshape([each[2] for each in measured], (len(measured), len(x)))
        through = np.reshape([each[3] for each in measured], (len(measured), count))
        if not np.isfinite(np.r_[loss, unit, slopes.ravel(), loss_slope, excess]).all():
            return None
        of_limits = excess, excess_units, direct, through
        flat = bool(count and flats.all())
        return Trial(x, loss, terms, slopes, units, unit, loss_slope, *of_limits, flat)


def _measured(
    outer: Outer, x: Array, terms: Array, units: Array
) -> tuple[float, float, Array, Array]:
    """Return a function's value, its unit, and its slopes in x and in the terms."""
    value, direct, through = outer(x, terms)
    unit = float(np.abs(through) @ units) or abs(value) or float(np.abs(direct).sum()) or 1.0
    return value, unit, direct, through
