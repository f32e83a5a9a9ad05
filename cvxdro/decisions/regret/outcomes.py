"""One random variable's outcomes, and how much a comparator can gain at each.

On a grid with a guarantee, an outcome may lie anywhere in its cell. The cost is then evaluated at
each cell's two ends and its middle, which bound a convex or a concave function on the whole cell.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.abilities import WorstCaseFound
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs.domains import with_true_curvature
from cvxdro.costs.numeric import NumericCost
from cvxdro.expressions import splitting, trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.whole_support import in_the_outcome, sign_of

LOW, MIDDLE, HIGH = range(3)  # the nodes of a cell
# A summand's curvature in the outcome. JOINT is convex in the outcome and the decision together.
JOINT, CONVEX, CONCAVE, OTHER = "joint", "convex", "concave", "other"
BACKWARDS = (
    1e-4  # of the way from a centre to a comparator: how far behind it a floor's line starts
)


def has_cells_to_cover(ambiguity: Any) -> bool:
    """Return whether the set's guarantee is about outcomes between its points."""
    guaranteed = ambiguity.coverage.kind != "none"
    return guaranteed and ambiguity.cells is not None and not ambiguity.only_at_points


class Outcomes:
    """A cost at the *nodes* of a set: its points, or if `whole_cells` three for each cell.

    Values are arrays (summand, node of a cell, cell), where the summands are grouped by their
    curvature in the outcome.
    """

    def __init__(
        self,
        random: RandomVariable,
        cost: cp.Expression,
        variables: list[cp.Variable],
        ambiguity: Any,
        whole_cells: bool = False,
    ) -> None:
        self.random, self.cost, self.variables = random, cost, variables
        self.ambiguity, self.whole_cells = ambiguity, whole_cells
        self._search = abilities.worst_case_search(ambiguity)
        self.nodes, groups = ambiguity.points, {OTHER: cost}
        if whole_cells:
            low, high = ambiguity.cells.low, ambiguity.cells.high
            self.nodes, groups = np.r_[low, (low + high) / 2, high], self._by_curvature()
        self._costs = {shape: NumericCost(c, variables, self.nodes) for shape, c in groups.items()}
        if JOINT in groups:
            ends = np.array([low, high])
            anchors = ends + 2 * BACKWARDS * (ends[::-1] - ends)  # just inside each end
            behind = anchors[:, None] - BACKWARDS * (ends - anchors[:, None])
            self._at_anchors = NumericCost(groups[JOINT], variables, anchors.ravel())
            self._behind_anchors = NumericCost(groups[JOINT], variables, behind.ravel())

    def _by_curvature(self) -> dict[str, cp.Expression]:
        groups: dict[str, cp.Expression] = {}
        # A summand without variables is the same for both decisions.
        for summand in (each for each in splitting.summands(self.cost) if each.variables()):
            true = with_true_curvature(summand, self.ambiguity.region)
            turned = in_the_outcome(true, self.random)
            # An affine one counts as concave, whose bound is finite even where its domain ends.
            shape = CONCAVE if turned.is_concave() else CONVEX if turned.is_convex() else OTHER
            outcome = cp.Variable(self.random.shape, **sign_of(self.random))
            shape = JOINT if trees.substitute(true, {self.random: outcome}).is_convex() else shape
            groups[shape] = groups[shape] + summand if shape in groups else summand
        return groups or {CONVEX: cp.Constant(0.0)}

    @property
    def proved(self) -> bool:
        """Whether `most_gains` covers every outcome that the set's guarantee is about."""
        if self.whole_cells:
            return OTHER not in self._costs
        return self.ambiguity.only_at_points or self.ambiguity.coverage.kind == "none"

    def on_whole_cells(self, counts: Array | None = None) -> "Outcomes":
        """Return the same with three nodes in each cell, once each is cut into `counts` parts."""
        counts = np.ones(len(self.ambiguity.points), dtype=int) if counts is None else counts
        return Outcomes(self.random, self.cost, self.variables, self.ambiguity.split(counts), True)

    def values(self, x: Array) -> Array:
        table = [cost.costs(x) for cost in self._costs.values()]
        return np.reshape(table, (len(table), -1, len(self.ambiguity.points)))

    def worst_cases(
        self, gains: Array, cases: Collection[int] | None = None, levels: Array | None = None
    ) -> list[WorstCaseFound]:
        """Return the worst case for each row of gains, as a `WorstCaseSearch` does."""
        cases = abilities.all_cases(self.ambiguity) if cases is None else cases
        levels = np.full(len(gains), -np.inf) if levels is None else levels
        # Corners that differ only in entries which this cost lacks share a worst case.
        found: dict[bytes, WorstCaseFound] = {}
        for row in np.argsort(levels):
            if (key := gains[row].tobytes()) not in found:
                found[key] = self._search(gains[row], cases, levels[row])
        return [found[row.tobytes()] for row in gains]

    def weights(self, gains: Array, masses: Array) -> Array:
        """Return a weight for each node, with each cell's mass on the node that gains most."""
        weights = np.zeros(gains.shape)
        weights[gains.argmax(axis=0), np.arange(len(masses))] = masses
        return weights.ravel()

    def most_gains(self, at_x: Array, centre: Array, corners: Array) -> Array:
        """Return a bound on f(x, ξ) − f(y, ξ) in each cell, for y at each corner of a box.

        `at_x` has the values at x. The bound is convex in y, so the corners stand for the box. It
        rests on one fact: a convex function lies below a chord, and beyond its ends above its line.
        """
        behind, here = centre - BACKWARDS * (corners - centre), self.values(centre)
        floors = np.array([here + (here - self.values(point)) / BACKWARDS for point in behind])
        if not self.whole_cells:
            return (at_x - floors).sum(axis=1)[:, 0]
        gains = np.zeros((len(corners), *at_x.shape[1:]))
        for index, shape in enumerate(self._costs):
            mine, least = at_x[index], floors[:, index]
            if shape == JOINT:
                least = self._joint_floors(mine, centre, behind)
            elif shape == CONVEX:
                theirs = np.array([self.values(corner)[index] for corner in corners])
                theirs[:, MIDDLE] = least[:, MIDDLE]
                least = 2 * least[:, [MIDDLE]] - theirs[:, ::-1]
            elif shape == CONCAVE:
                mine = 2 * mine[MIDDLE] - mine[::-1]
            gains += mine - least
        return gains.max(axis=1)

    def _joint_floors(self, at_x: Array, centre: Array, behind: Array) -> Array:
        """Return floors from one tangent plane in each cell, at the end that gains less."""
        here = self._at_anchors.costs(centre).reshape(2, 1, -1)
        back = np.array([self._behind_anchors.costs(point).reshape(2, 2, -1) for point in behind])
        floors = here + (here - back) / BACKWARDS  # by corner, anchor, end and cell
        highest = (at_x[[LOW, HIGH]] - floors).max(axis=2).sum(axis=0)
        chosen = np.where(highest[0] <= highest[1], floors[:, 0], floors[:, 1])
        return np.stack([chosen[:, 0], chosen.mean(axis=1), chosen[:, 1]], axis=1)

    def distribution(self, weights: Array) -> Distribution:
        """Return weights on the nodes as a distribution with one point for each cell."""
        table = weights.reshape(-1, len(self.ambiguity.points))
        found = self.ambiguity.distribution(table.sum(axis=0))
        points = (
            self.nodes.reshape(table.shape)[table.argmax(axis=0), np.arange(table.shape[1])]
            if self.whole_cells
            else self.nodes
        )
        random = self.random
        return replace(found, points=points).labelled(
            random.ambiguity.data, random.shape, random.given_name
        )
