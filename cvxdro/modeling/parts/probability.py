"""A part whose cost is the indicator of an event, so that its mean is a probability."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import Majorant, Step
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs import poles
from cvxdro.costs.domains import fixed_on, with_true_curvature
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import costs_at
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.chance.event import Event
from cvxdro.modeling.chance.intervals import in_cells, intervals_on
from cvxdro.modeling.parts import gridded
from cvxdro.modeling.parts.base import UNSOLVED, Epigraph, Measure, Part, PartSolution, with_costs
from cvxdro.numerics.regions import Box, Polyhedron, meeting
from cvxdro.tolerances import ROUNDING

CUTS = 64  # the parts into which a cell is cut if the event ends inside it
MOST_CUT = 16  # cells
INSIDE = 1e-6  # of the distance to a region: more than a solver's noise in a worst case's points
ATTAINED = 1e-4  # of a probability
INDICATOR = Step(
    "A probability is the mean of the event's indicator, so below f is that indicator, with a "
    "minus sign for the least probability",
    "P(event) = E 1{event}",
    r"P(\text{event}) = \mathrm{E}\,\mathbf{1}\{\text{event}\}",
)
REGIONS = Step(
    "The indicator is not convex. But it is 1 on a few polyhedra A_k ξ ≤ b_k, so the worst case "
    "sends to those all the mass that the set allows",
    "sup P(A_k ξ ≤ b_k for some k)",
    r"\sup\ P(A_k \xi \le b_k \text{ for some } k)",
)


class ProbabilityPart(Part):
    """Its loss is the event's probability if `sense` is 1, and minus that if it is -1."""

    def __init__(self, event: Event, sense: int) -> None:
        super().__init__(event.random, event.indicator if sense > 0 else -event.indicator, [], None)
        self.event, self.sense = event, sense
        self._finer: tuple[Any, Any] = (None, None)
        self.quantiles: dict[Any, Any] = {}  # they do not depend on the decision

    @cached_property
    def on_points(self) -> Any:
        """The set, on cells if it is on a line. Uniform points would leave gaps in an event."""
        ambiguity: Any = self.ambiguity
        return (
            ambiguity
            if ambiguity.shape or ambiguity.only_at_points or ambiguity.cells
            else abilities.refined(ambiguity)
        )

    @property
    def points(self) -> Array:
        ambiguity: Any = self.ambiguity
        return ambiguity.points if ambiguity.has_points else ambiguity.anchors

    def check(self) -> None:
        self.ambiguity.check()
        if self.ambiguity.only_at_points:
            poles.refuse_zero_divisors([self.cost], self.points)
        if self.ambiguity.has_points:
            poles.refuse_undefined(self.event.excess, self.points)
        if not self.ambiguity.has_points and not hasattr(self.ambiguity, "most_mass_in"):
            raise ModelError(f"{self.owner} gives no worst-case probabilities. Use max_cvar.")

    def measure(self, found: PartSolution = UNSOLVED, ambiguity: Any = None) -> Measure:
        measured = self.ambiguity if ambiguity is None else ambiguity
        if measured.has_points:
            measured, losses = self._losses(
                self.on_points if measured is self.ambiguity else measured
            )
            value = float(measured.worst_case(losses) @ losses)
        else:
            is_open, current = self.sense < 0, self.ambiguity.at_present_values()
            value = current.most_mass_in(self._regions(), is_open)[0] - is_open
        lowest = min(self.sense, 0)
        return Measure(float(np.clip(value, lowest, lowest + 1)), 1.0)

    @property
    def is_proved(self) -> bool:
        """Whether its value covers the outcomes between the points, which were not all seen."""
        ambiguity: Any = self.ambiguity
        if not ambiguity.has_points or ambiguity.only_at_points:
            return True
        return self.on_points.cells is not None and self._ends(self.on_points)[2]

    def _losses(self, ambiguity: Any) -> tuple[Any, Array]:
        """Return the set, cut finer where the event ends, and the highest loss in each cell."""
        if ambiguity.cells is None or ambiguity.only_at_points:
            return ambiguity, costs_at(self.cost, ambiguity.points)
        least, most, _ = self._ends(ambiguity)
        in_doubt = np.flatnonzero(least < most)
        if 0 < len(in_doubt) <= MOST_CUT and hasattr(ambiguity, "split"):
            ambiguity = self.cut(ambiguity, in_doubt)
            most = self._ends(ambiguity)[1]
        return ambiguity, most

    def cut(self, ambiguity: Any, cells: Array) -> Any:
        """Return the set with these cells cut into parts. The gate asks for the solve's again."""
        if self._finer[0] != (key := (ambiguity, *cells)):
            self._finer = (
                key,
                ambiguity.split(
                    np.where(np.isin(np.arange(len(ambiguity.points)), cells), CUTS, 1)
                ),
            )
        return self._finer[1]

    def _ends(self, ambiguity: Any) -> tuple[Array, Array, bool]:
        """Return the least and the most loss in each cell, and whether they are proved."""
        places = _places_in_cells(ambiguity)
        leaves = trees.find((cp.Variable, cp.Parameter), self.cost)
        numbers = {leaf: cp.Constant(leaf.value) for leaf in leaves}
        excess = with_true_curvature(trees.substitute(self.event.excess, numbers), ambiguity.region)
        happens = partial(costs_at, self.event.indicator)
        may_hold, may_fail, proved = in_cells(places, excess, happens)
        ends = self.sense * np.array([1.0 * ~may_fail, 1.0 * may_hold])
        return ends.min(axis=0), ends.max(axis=0), proved

    def _regions(self) -> list[Polyhedron]:
        """Return where the event holds, or for the least probability where it fails.

        An event's ends count, so where it fails is an open set.
        """
        ambiguity: Any = self.ambiguity.at_present_values()
        regions = self.event.polyhedra(self.sense > 0, ambiguity.anchors[0])
        regions = self._intervals() if regions is None else regions
        return meeting(ambiguity.region, regions, is_open=self.sense < 0)

    def _intervals(self) -> list[Polyhedron]:
        """Return where a curved event holds, or for the least probability where it fails."""
        if (grid := gridded.plain_grid(self.ambiguity)) is None:
            raise ModelError(
                f"{self.owner} needs an event whose inequalities are written with affine terms, "
                f"maximum and abs, or else one bounded column; got {shorten(self.event.text, 80)}."
            )
        line = grid.points if len(grid.points) > 1 else grid.points + np.array([-1.0, 0.0, 1.0])
        return intervals_on(
            line, fixed_on(self.event.excess, Box(line[0], line[-1])), self.sense > 0
        )

    def distribution(self, found: PartSolution) -> Distribution:
        if self.ambiguity.has_points:
            ambiguity, losses = self._losses(self.on_points)
            worst = ambiguity.distribution(ambiguity.worst_case(losses))
            worst = with_costs(worst, ambiguity.points, losses, partial(costs_at, self.cost))
            if ambiguity.cells is None or ambiguity.only_at_points:
                return worst
            # Where the event ends inside a cell, the cell's mass is on the worse side of that end.
            places = _places_in_cells(ambiguity)
            seen = costs_at(self.cost, places.ravel()).reshape(places.shape)
            return replace(worst, points=np.choose(seen.argmax(axis=0), places))
        worst = self._on_the_regions()
        losses = costs_at(self.cost, worst.points)
        if worst.probabilities @ losses < self.worst_value() - ATTAINED:
            raise ModelError(
                f"No distribution of {self.owner} attains this worst case. It is a limit: of ever "
                "less mass sent ever further, which a bounded support prevents, or of mass ever "
                "nearer to an end of the event."
            )
        return replace(worst, _costs=losses)

    def _on_the_regions(self) -> Distribution:
        """Return a worst case whose points are in their regions, whatever a solver's noise."""
        ambiguity, regions = self.ambiguity.at_present_values(), self._regions()
        anchors, is_open = ambiguity.anchors.reshape(len(ambiguity.anchors), -1), self.sense < 0
        if is_open:
            regions = [each.drawn_in(INSIDE * each.sizes(anchors)) for each in regions]
        worst = ambiguity.most_mass_in(regions, is_open)[1]
        points = worst.points.reshape(len(worst.points), -1)
        for region in () if is_open else regions:
            points = region.snapped(points, INSIDE * region.sizes(np.r_[anchors, points]))
        return replace(
            worst, points=np.clip(points.reshape(worst.points.shape), *ambiguity.support)
        )

    def dual_variables_at_best(self, found: PartSolution) -> dict[str, Any]:
        if not self.ambiguity.has_points:
            raise ModelError(f"A probability under {self.owner} is worked out without its dual.")
        return gridded.multipliers_on_points(*self._losses(self.on_points), None)

    def derivation(self) -> list[Step]:
        steps = self.ambiguity.derivation()
        return [INDICATOR, *(steps if self.ambiguity.has_points else [steps[0], REGIONS])]

    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        raise ModelError("A probability enters a program only through a chance constraint.")


def _places_in_cells(ambiguity: Any) -> Array:
    """Return each cell's point and its two ends, as three rows."""
    low, high, points = ambiguity.cells.low, ambiguity.cells.high, ambiguity.points
    # A density puts no mass on the edge of a cell, and an event often ends right there.
    inset = ROUNDING * (high - low) * (not ambiguity.cells.lattice) * (points > low)
    return np.array([points, low + inset, high - inset * (points < high)])
