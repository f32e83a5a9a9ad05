"""A local search for one block's strongest comparators: worst case and best response, in turn."""

from collections.abc import Sequence

import numpy as np

from cvxdro.decisions.regret import responses
from cvxdro.decisions.regret.outcomes import has_cells_to_cover
from cvxdro.decisions.regret.separation import Cut, SeparationProblem
from cvxdro.inputs import Array
from cvxdro.tolerances import SOLVER_NOISE

MOST_COMPARATORS = 6
FIRST_STEP = 0.01  # of the decision: the move whose gain picks the first distributions
FURTHER = 1.5  # times the way to a comparator: cells are refined a little beyond it
# The cells that one refinement may add, where the worst case is a linear program and a sort.
NEW_CELLS_FOR_A_PROGRAM, NEW_CELLS_FOR_A_SORT = 300, 20_000


class Comparators:
    """One block's cuts, and the comparators that the search follows from decision to decision."""

    def __init__(self, separation: SeparationProblem) -> None:
        self.separation = separation
        self.cuts: list[Cut] = []
        self.followed: list[Array] = []
        self._seeds = 0

    def begin(self, x: Array) -> Cut:
        """Return a first cut: any distribution of the set, and the best response to it."""
        self.cuts.append(
            responses.best_response(self.separation, self.separation.worst_against(x, x), x)
        )
        return self.cuts[-1]

    def improve(self, x: Array) -> Cut:
        """Return the strongest cut at x, after a step of the local search from each comparator."""
        separation, found = self.separation, []
        for comparator in self.followed:
            found.append(
                responses.best_response(
                    separation, separation.worst_against(x, comparator), comparator
                )
            )
        found = self._distinct(found, x)
        for _ in range(min(2 * separation.size, MOST_COMPARATORS) - len(found)):
            found.append(
                responses.best_response(
                    separation, separation.worst_against(x, self._seed(x, found)), x
                )
            )
        self.cuts += found
        self.followed = [cut.comparator for cut in found]
        return self.strongest(x)

    def _distinct(self, cuts: list[Cut], x: Array) -> list[Cut]:
        """Return the cuts, without those whose comparator lies the same way as a stronger one's."""
        kept: list[Cut] = []
        for cut in sorted(cuts, key=lambda cut: -self.separation.regret(cut, x)):
            if (way := _way(x, cut.comparator)).any() and all(
                way @ _way(x, k.comparator) < 0.99 for k in kept
            ):
                kept.append(cut)
        return kept

    def _seed(self, x: Array, found: list[Cut]) -> Array:
        """Return a point near x: away from the last comparator, or in a new direction."""
        self._seeds += 1
        signs = np.random.default_rng(self._seeds).choice([-1.0, 1.0], len(x))
        step = signs * (np.abs(x) + (np.abs(x).mean() or 1.0))
        if len(found) % 2 and np.any(found[-1].comparator != x):
            return x + FIRST_STEP * (x - found[-1].comparator)
        return x + FIRST_STEP * step

    def strongest(self, x: Array) -> Cut:
        separation = self.separation
        totals = [np.nan_to_num(values.sum(axis=0).ravel()) for values in separation.values(x)]

        def regret(cut: Cut) -> float:
            mean = sum(map(np.dot, cut.weights, totals))
            return float(mean - cut.comparator_cost - separation.penalty @ cut.comparator)

        return max(self.cuts, key=regret)

    def follow(self, cut: Cut) -> None:
        self.cuts.append(cut)
        self.followed.append(cut.comparator)

    def reach(self, x: Array) -> Array:
        """Return a guess at how far from x, in each entry, a comparator can gain."""
        ways = np.abs(
            np.array([cut.comparator for cut in self.cuts[-2 * MOST_COMPARATORS :]]) - x
        ).max(axis=0)
        return 3 * np.maximum(ways, FIRST_STEP * (ways.max() + np.abs(x).max()) or 1.0)

    @property
    def on_points(self) -> bool:
        """Whether some cells are still represented by one point each, which bounds nothing."""
        outcomes = self.separation.outcomes
        return any(has_cells_to_cover(o.ambiguity) and not o.whole_cells for o in outcomes)

    def cover_cells(self, x: Array, tol: float) -> None:
        """Move from the points to whole cells, made finer where the comparators' gains vary."""
        separation = self.separation
        best = self.strongest(x)
        allowed, self.cuts = separation.allowed_gap(tol, best, x), []
        separation.outcomes = [
            o.on_whole_cells() if has_cells_to_cover(o.ambiguity) else o
            for o in separation.outcomes
        ]
        errors = [np.zeros(len(each.ambiguity.points)) for each in separation.outcomes]
        for comparator in self.followed:
            weights = separation.worst_against(x, comparator)
            further = (
                np.clip(x + FURTHER * (comparator - x), *separation.bounds)
                if separation.size == 1
                else comparator
            )
            for k, (at_x, at_y) in enumerate(zip(separation.values(x), separation.values(further))):
                swing = np.nan_to_num(np.ptp((at_x - at_y).sum(axis=0), axis=0), posinf=0.0)
                masses = weights[k].reshape(-1, len(swing)).sum(axis=0)
                # Mass may move on to a neighbour once a cell is split.
                errors[k] = np.maximum(
                    errors[k], swing / 2 * np.convolve(masses, np.ones(5) / 5)[2:-2]
                )
        self.split_cells(errors, allowed, x, best.comparator)

    def split_cells(
        self, errors: Sequence[Array], allowed: float, x: Array, comparator: Array
    ) -> None:
        """Cut the cells so that their errors add up to `allowed`, or as far as is affordable.

        The cuts' weights are on the old nodes. They are dropped first, in case of Ctrl-C, and this
        comparator's cut at x takes their place.
        """
        separation, self.cuts = self.separation, []
        for k, (outcomes, cell_errors) in enumerate(zip(separation.outcomes, errors)):
            roots = np.sqrt(np.maximum(cell_errors, 0.0))
            if outcomes.whole_cells and roots.any():
                by_sorting = outcomes.ambiguity.ranks_alone
                most = NEW_CELLS_FOR_A_SORT if by_sorting else NEW_CELLS_FOR_A_PROGRAM
                added = min(roots.sum() ** 2 / allowed, most)
                counts = np.maximum(np.ceil(added * roots / roots.sum()), 1).astype(int)
                separation.outcomes[k] = outcomes.on_whole_cells(counts)
        self.cuts = [separation.cut(separation.worst_against(x, comparator), comparator)]


def _way(x: Array, comparator: Array) -> Array:
    length = np.linalg.norm(comparator - x)
    return (comparator - x) / length if length > SOLVER_NOISE * np.linalg.norm(x) else 0 * x
