"""A local search for one item's strongest rivals: the worst case, then the best reply, in turn."""

from collections.abc import Sequence

import numpy as np

from cvxdro.decisions.regret import replies
from cvxdro.decisions.regret.contest import Contest, Cut
from cvxdro.decisions.regret.outcomes import has_cells_to_cover
from cvxdro.inputs import Array
from cvxdro.tolerances import SOLVER_NOISE

MOST_RIVALS = 6
FIRST_STEP = 0.01  # of the decision: the move whose gain picks the first distributions
FURTHER = 1.5  # times the way to a rival: cells are refined a little beyond it
# The cells that one refinement may add, where the worst case is a linear program and a sort.
NEW_CELLS_FOR_A_PROGRAM, NEW_CELLS_FOR_A_SORT = 300, 20_000


class Rivals:
    """One item's cuts, and the rivals that a local search follows from one decision to the next."""

    def __init__(self, contest: Contest) -> None:
        self.contest = contest
        self.cuts: list[Cut] = []
        self.followed: list[Array] = []
        self._seeds = 0

    def begin(self, x: Array) -> Cut:
        """Return a first cut: any distribution of the set, and the best reply to it."""
        self.cuts.append(replies.best_reply(self.contest, self.contest.worst_against(x, x), x))
        return self.cuts[-1]

    def improve(self, x: Array) -> Cut:
        """Return the strongest cut at x, after one step from each rival: worst case, then reply."""
        contest, found = self.contest, []
        for rival in self.followed:
            found.append(replies.best_reply(contest, contest.worst_against(x, rival), rival))
        found = self._distinct(found, x)
        for _ in range(min(2 * contest.size, MOST_RIVALS) - len(found)):
            found.append(
                replies.best_reply(contest, contest.worst_against(x, self._seed(x, found)), x)
            )
        self.cuts += found
        self.followed = [cut.rival for cut in found]
        return self.strongest(x)

    def _distinct(self, cuts: list[Cut], x: Array) -> list[Cut]:
        """Return the cuts, without those whose rival lies the same way as a stronger one's."""
        kept: list[Cut] = []
        for cut in sorted(cuts, key=lambda cut: -self.contest.regret(cut, x)):
            if (way := _way(x, cut.rival)).any() and all(
                way @ _way(x, k.rival) < 0.99 for k in kept
            ):
                kept.append(cut)
        return kept

    def _seed(self, x: Array, found: list[Cut]) -> Array:
        """Return a point a short step from x: away from the last rival, or in a new direction."""
        self._seeds += 1
        signs = np.random.default_rng(self._seeds).choice([-1.0, 1.0], len(x))
        step = signs * (np.abs(x) + (np.abs(x).mean() or 1.0))
        if len(found) % 2 and np.any(found[-1].rival != x):
            return x + FIRST_STEP * (x - found[-1].rival)
        return x + FIRST_STEP * step

    def strongest(self, x: Array) -> Cut:
        contest = self.contest
        totals = [np.nan_to_num(values.sum(axis=0).ravel()) for values in contest.values(x)]

        def regret(cut: Cut) -> float:
            mean = sum(map(np.dot, cut.weights, totals))
            return float(mean - cut.rival_cost - contest.price @ cut.rival)

        return max(self.cuts, key=regret)

    def follow(self, cut: Cut) -> None:
        self.cuts.append(cut)
        self.followed.append(cut.rival)

    def reach(self, x: Array) -> Array:
        """Return a guess at how far from x, in each entry, a rival can gain."""
        ways = np.abs(np.array([cut.rival for cut in self.cuts[-2 * MOST_RIVALS :]]) - x).max(
            axis=0
        )
        return 3 * np.maximum(ways, FIRST_STEP * (ways.max() + np.abs(x).max()) or 1.0)

    @property
    def on_points(self) -> bool:
        """Whether some cells are still represented by one point each, which bounds nothing."""
        outcomes = self.contest.outcomes
        return any(has_cells_to_cover(o.ambiguity) and not o.whole_cells for o in outcomes)

    def cover_cells(self, x: Array, tol: float) -> None:
        """Move from the points to whole cells, made finer where the rivals' gains vary."""
        contest = self.contest
        best = self.strongest(x)
        allowed, self.cuts = contest.allowed_gap(tol, best, x), []
        contest.outcomes = [
            o.on_whole_cells() if has_cells_to_cover(o.ambiguity) else o for o in contest.outcomes
        ]
        errors = [np.zeros(len(each.ambiguity.points)) for each in contest.outcomes]
        for rival in self.followed:
            weights = contest.worst_against(x, rival)
            further = (
                np.clip(x + FURTHER * (rival - x), *contest.bounds) if contest.size == 1 else rival
            )
            for k, (own, theirs) in enumerate(zip(contest.values(x), contest.values(further))):
                swing = np.nan_to_num(np.ptp((own - theirs).sum(axis=0), axis=0), posinf=0.0)
                masses = weights[k].reshape(-1, len(swing)).sum(axis=0)
                # Mass may move on to a neighbour once a cell is split.
                errors[k] = np.maximum(
                    errors[k], swing / 2 * np.convolve(masses, np.ones(5) / 5)[2:-2]
                )
        self.split_cells(errors, allowed, x, best.rival)

    def split_cells(self, errors: Sequence[Array], allowed: float, x: Array, rival: Array) -> None:
        """Cut the cells so that their errors add up to `allowed`, or as far as is affordable.

        The cuts' weights are on the old nodes. They are dropped first, in case of Ctrl-C, and this
        rival's cut at x takes their place.
        """
        contest, self.cuts = self.contest, []
        for k, (outcomes, own) in enumerate(zip(contest.outcomes, errors)):
            roots = np.sqrt(np.maximum(own, 0.0))
            if outcomes.whole_cells and roots.any():
                by_sorting = outcomes.ambiguity.ranks_alone
                most = NEW_CELLS_FOR_A_SORT if by_sorting else NEW_CELLS_FOR_A_PROGRAM
                added = min(roots.sum() ** 2 / allowed, most)
                counts = np.maximum(np.ceil(added * roots / roots.sum()), 1).astype(int)
                contest.outcomes[k] = outcomes.on_whole_cells(counts)
        self.cuts = [contest.cut(contest.worst_against(x, rival), rival)]


def _way(x: Array, rival: Array) -> Array:
    length = np.linalg.norm(rival - x)
    return (rival - x) / length if length > SOLVER_NOISE * np.linalg.norm(x) else 0 * x
