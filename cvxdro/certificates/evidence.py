"""The held-out rows and the support of each random variable, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, NonNeg, Zero

from cvxdro import inputs
from cvxdro.certificates import guards
from cvxdro.certificates.highest import highest
from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import NumericCost
from cvxdro.cvxpy_internals import restoring
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import Part
from cvxdro.numerics.regions import Box, Region

SOLVER_NOISE = 1e-7  # of the decision's largest entry


def random_variables(model: Model) -> list[RandomVariable]:
    found = {id(part.random): part.random for term in model.all_terms for part in term.parts}
    randoms = [random for random in found.values() if not random.placeholder]
    if not randoms:
        raise ModelError("The problem has no random variable, so there is nothing to certify.")
    return randoms


class Evidence:
    """`rows` and `supports` go by the id() of each random variable. A support may be None."""

    def __init__(self, model: Model, rows: Mapping[int, Any], supports: Mapping[int, Any]) -> None:
        self.rows: dict[int, Array] = {}
        self.assumptions: list[str] = []
        self._regions: dict[int, Region | None] = {}
        for random in random_variables(model):
            key, own = id(random), random.ambiguity
            self.rows[key] = inputs.as_points(rows[key], random.shape, "held_out", own.columns)
            if not len(self.rows[key]):
                raise DataError("held_out is empty. Pass at least one row.")
            self._regions[key] = _region(random, self.rows[key], supports[key])
        for part in (part for term in model.all_terms for part in term.parts):
            for row in part.constraints:
                if type(row) in RELATIONS and not trees.find(Recourse, row):
                    self._check(row, part)

    def rows_for(self, part: Part) -> Array:
        return np.zeros(1) if part.random.placeholder else self.rows[id(part.random)]

    def highest(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], part: Part
    ) -> float:
        region = Box(0.0, 0.0) if part.random.placeholder else self._regions[id(part.random)]
        if region is None:
            raise DataError(
                f"A certificate needs the most that any outcome can cost, and {part.random.name()} "
                "has no stated support. Pass support=(low, high) from what you know, not from the "
                "samples; or pass max_cost."
            )
        self.assumptions.append("no outcome lies outside the support")
        top = highest(cost, constraints, part.random, region)
        variables = [v for v in cost.variables() if not isinstance(v, Recourse)]
        decision = trees.pack(variables)
        noise = np.abs(decision) < SOLVER_NOISE * np.abs(decision).max(initial=0.0)
        if top == np.inf and decision[noise].any():
            # A weight of -1e-10 from a solver would make any loss possible at an open end.
            with restoring(variables):
                trees.unpack(variables, decision * ~noise)
                top = highest(cost, constraints, part.random, region)
            self.assumptions.append("entries of the decision within rounding of zero are zero")
        return top

    def _check(self, row: cp.Constraint, part: Part) -> None:
        """A constraint on each outcome must hold on the new rows, and should on the support."""
        excess = _excess(row)
        seen = NumericCost(excess, [], self.rows_for(part)).costs(np.zeros(0))
        sides = [cp.max(cp.abs(side)) for side in row.args]
        size = NumericCost(sum(sides), [], self.rows_for(part)[:100]).costs(np.zeros(0)).max()
        allowed = guards.FEASIBLE * max(size, np.abs(trees.pack(part.variables)).max(initial=0.0))
        if seen.max() > allowed:
            raise guards.broken(row, seen.max(), f" at held-out row {seen.argmax()}")
        region = self._regions.get(id(part.random))
        own = part.random.ambiguity
        enforced = own.covers_its_support and not isinstance(region, Box)
        if region and not enforced and highest(excess, [], part.random, region) > allowed:
            warn(
                f"{shorten(row, 80)} holds on the held-out rows, but cannot be shown to hold on "
                "the whole support. The certificate is for the cost alone. Fit with a set that has "
                "this support."
            )


def _excess(row: cp.Constraint) -> cp.Expression:
    if isinstance(row, Equality | Zero):
        return cp.max(cp.abs(row.expr))
    return cp.max(-row.expr if isinstance(row, NonNeg) else row.expr)


def _region(random: RandomVariable, rows: Array, support: Any) -> Region | None:
    own: Any = random.ambiguity
    if support is None and own.stand_ins and own.covers_its_support:
        _require_inside(random, rows)
        return own.region
    support = own.stated_support if support is None else support
    if support is None:
        return None
    box = inputs.as_support(support, None, own.columns, allow_infinite=True, width=random.size)
    outside = np.flatnonzero(~inputs.within(rows, box))
    if outside.size:
        raise _outside(outside, rows, f"support={shorten(support)}")
    if own.samples is not None and not inputs.within(own.samples, box).all():
        raise DataError(
            f"Some of the samples that the model was built from lie outside support="
            f"{shorten(support)}. Widen support to hold every possible outcome."
        )
    return Box(*(np.reshape(end, random.shape) for end in box))


def _require_inside(random: RandomVariable, rows: Array) -> None:
    """For a support that is given by constraints on a variable."""
    own: Any = random.ambiguity
    region = own.region
    (z,) = region.variables
    for row in [*region.constraints, *z.domain]:
        if type(row) in RELATIONS and all(variable is z for variable in row.variables()):
            excess, size = (
                NumericCost(trees.substitute(each, {id(z): random}), [], rows).costs(np.zeros(0))
                for each in (_excess(row), sum(cp.max(cp.abs(side)) for side in row.args))
            )
            if (outside := np.flatnonzero(excess > 1e-9 * size)).size:
                raise _outside(outside, rows, f"the support's {shorten(row, 80)}")


def _outside(outside: Array, rows: Array, support: str) -> DataError:
    return DataError(
        f"{outside.size} held-out row(s) lie outside {support}; the first is "
        f"{shorten(rows[outside[0]])}. Widen the support to hold every possible outcome."
    )
