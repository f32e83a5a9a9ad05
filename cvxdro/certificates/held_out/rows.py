"""The held-out rows and the support of each random variable, checked against the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import costs_at
from cvxdro.errors import DataError, shorten, warn
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision, outcomes_of
from cvxdro.evaluation.feasibility import whole_region
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import Part
from cvxdro.numerics.regions import Box, Region

ON_THE_EDGE = 1e-9  # of a support's constraint: a row this far outside it is on its edge


@dataclass(frozen=True, eq=False)
class HeldOutRows:
    """A decision, with each random variable's rows and its support if it has one."""

    decision: Decision
    rows: Mapping[RandomVariable, Array]
    supports: Mapping[RandomVariable, Region | None]
    groups: Array | None = None  # of each row
    times: Array | None = None  # the rows' places in their table, if they are not neighbours there
    assumptions: list[str] = field(default_factory=list)  # those that `highest` has had to make

    def rows_for(self, part: Part) -> Array:
        return outcomes_of(part, self.rows)

    def highest(
        self, cost: cp.Expression, constraints: Sequence[cp.Constraint], part: Part
    ) -> float:
        """Return the most that a cost in the part's random variable can be on its support."""
        region = self._support_of(part.random)
        self.assumptions.append("no outcome lies outside the support")
        top = self.decision.highest(cost, constraints, part.random, region)
        if top == np.inf and not trees.find(Recourse, cost):
            top = self.decision.highest_without_noise(
                cost, part.random, region, self.rows_for(part)
            )
            self.assumptions.append("entries of the decision within rounding of zero are zero")
        return top

    def _support_of(self, random: RandomVariable) -> Region:
        if random.sources:
            regions = [(self._support_of(each), each.base_set) for each in random.sources]
            ends = [(r.low, r.high) if isinstance(r, Box) else s.support for r, s in regions]
            return Box(*(np.hstack(side) for side in zip(*ends)))
        region = Box(0.0, 0.0) if random.placeholder else self.supports[random]
        if region is None:
            raise DataError(
                f"A certificate needs the most that any outcome can cost, and {random.name()} "
                "has no stated support. Pass support=(low, high) from what you know, not from the "
                "samples; or pass max_cost."
            )
        return region


def checked_rows(
    decision: Decision,
    rows: Mapping[RandomVariable, Any],
    supports: Mapping[RandomVariable, Any],
    groups: Array | None = None,
    times: Array | None = None,
) -> HeldOutRows:
    """Return clean rows and supports. Refuse rows outside them, or that break `subject_to`."""
    model, clean, regions = decision.model, {}, {}
    for random in model.random_variables:
        names = random.ambiguity.data.columns
        clean[random] = inputs.as_points(rows[random], random.shape, "held_out", names)
        if not len(clean[random]):
            raise DataError("held_out is empty. Pass at least one row.")
        regions[random] = support_region(random, clean[random], supports[random])
    for part in model.all_parts:
        outcomes, region = outcomes_of(part, clean), regions.get(part.random)
        decision = repairing.required_at(decision, part, outcomes, "held-out row {}".format)
        for row in whole_region.on_each_outcome(part.constraints):
            if region and not decision.holds_throughout(row, part.random, region, outcomes):
                warn(
                    f"{shorten(row, 80)} holds on the held-out rows, but cannot be shown to hold "
                    "on the whole support. The certificate is for the cost alone. Fit with a set "
                    "that has this support."
                )
    return HeldOutRows(decision, clean, regions, groups, times)


def support_region(random: RandomVariable, rows: Array, support: Any) -> Region | None:
    """Return the given support, or else the set's own, if it holds the rows and the samples."""
    ambiguity, data = random.base_set, random.ambiguity.data
    if support is None and ambiguity.stand_ins and ambiguity.covers_its_support:
        _require_inside(random, rows, ambiguity.region)
        return ambiguity.region
    support = data.stated_support if support is None else support
    if support is None:
        return None
    box = data.but(samples=None).box(support, allow_infinite=True, width=random.size)
    outside = np.flatnonzero(~inputs.within(rows, box))
    if outside.size:
        raise _outside(outside, rows, f"support={shorten(support)}")
    if data.outcomes is not None and not inputs.within(data.outcomes, box).all():
        raise DataError(
            f"Some of the samples that the model was built from lie outside support="
            f"{shorten(support)}. Widen support to hold every possible outcome."
        )
    return Box(*(np.reshape(end, ambiguity.shape) for end in box))


def _require_inside(random: RandomVariable, rows: Array, region: Any) -> None:
    """Refuse rows outside a support that is given by constraints on a variable."""
    (z,) = region.variables
    for row in [*region.constraints, *z.domain]:
        if type(row) in RELATIONS and all(variable is z for variable in row.variables()):
            excess = whole_region.relative_excess(trees.substitute(row, {z: random}), rows)
            if (outside := np.flatnonzero(costs_at(excess, rows) > ON_THE_EDGE)).size:
                raise _outside(outside, rows, f"the support's {shorten(row, 80)}")


def _outside(outside: Array, rows: Array, support: str) -> DataError:
    return DataError(
        f"{outside.size} held-out row(s) lie outside {support}; the first is "
        f"{shorten(rows[outside[0]])}. Widen the support to hold every possible outcome."
    )
