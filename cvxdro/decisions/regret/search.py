"""The cutting-plane loop over decisions.

Rivals come from local search, and bounds from branching.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxdro.ambiguity.distribution import Distribution
from cvxdro.decisions.regret import hindsight, replies
from cvxdro.decisions.regret.branching import MOST_ENTRIES, RivalSearch
from cvxdro.decisions.regret.contest import Contest
from cvxdro.decisions.regret.outcomes import has_cells_to_cover
from cvxdro.decisions.regret.rivals import Rivals
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.reformulation.items import LinearRows

MOST_ROUNDS, MOST_RESTARTS, JOINT_ROUNDS = 40, 12, 3
BOUND_SHARE = 0.9  # of `tol`: the gap at which branching stops
ON_THE_POINTS = 10.0  # times `tol`: how far to go before the cells are refined


class Witness(NamedTuple):
    """A feasible rival of one item, and the distribution under which it saves most."""

    rival: Array
    regret: float
    allowed_gap: float
    distributions: dict[RandomVariable, Distribution]


class Search:
    """The search for one item, or for several that share rows. It can be stopped at any time.

    Attributes
    ----------
    decisions : list of arrays
        The best so far, for each item. If `fixed`, they stay as they were given.
    upper : float
        A true bound on their regret.
    settled : bool
        Whether the cuts show that no decision is more than `tol` better.
    """

    def __init__(
        self,
        contests: list[Contest],
        shared: LinearRows,
        starts: list[Array],
        tol: float,
        fixed: bool,
    ) -> None:
        self.contests, self.decisions, self.upper, self.settled = contests, starts, np.inf, fixed
        self._shared, self._tol, self._fixed = shared, tol, fixed
        self._rivals = [Rivals(contest) for contest in contests]
        self._prices, self._lower = np.zeros(len(shared.limits)), -np.inf

    def run(self, stop: Callable[[], bool], bar: Any) -> None:
        if any(has_cells_to_cover(o.ambiguity) for c in self.contests for o in c.outcomes):
            self._descend(ON_THE_POINTS * self._tol, stop, bar)
            for rivals, x in zip(self._rivals, self.decisions):
                rivals.cover_cells(x, self._tol)
        for restart in range(MOST_RESTARTS):
            self._descend(self._tol / 2, stop, bar)
            if self._bound(stop, bar, last=restart == MOST_RESTARTS - 1) or stop():
                return

    def _descend(self, tol: float, stop: Callable[[], bool], bar: Any) -> None:
        """Add cuts until the local search finds no regret much above the least of the cuts."""
        trial, prices, self._lower = self.decisions, self._prices, -np.inf
        if self._shared.limits.size:  # rivals that meet the shared rows keep the prices finite
            for contest, rivals, x in zip(self.contests, self._rivals, trial):
                rivals.cuts.append(contest.cut(contest.worst_against(x, x), x))
        for _ in range(MOST_ROUNDS):
            self._set_prices(prices)
            cuts = [rivals.improve(x) for rivals, x in zip(self._rivals, trial)]
            allowed = sum(
                c.allowed_gap(tol, cut, x) for c, cut, x in zip(self.contests, cuts, trial)
            )
            regret, best = self._regret(trial, prices), self._regret(self.decisions, self._prices)
            if regret < best:
                self.upper, self.decisions, self._prices, best = np.inf, trial, prices, regret
            bar.update()
            # A lower bound is believed once the search has been run at its own minimiser.
            converged = regret - self._lower <= allowed
            self.settled = converged or self._fixed
            if converged or stop():
                return
            if self._fixed and not self._shared.limits.size:
                self._lower = regret
            else:
                every_cut = [rivals.cuts for rivals in self._rivals]
                plan = replies.least_regret(
                    self.contests, every_cut, self._shared, trial, self._fixed
                )
                trial, self._lower, prices = plan

    def _set_prices(self, prices: Array) -> None:
        for contest in self.contests:
            contest.price = prices @ contest.item.shared

    def _regret(self, decisions: list[Array], prices: Array) -> float:
        """Return the regret that the cuts show, with the shared rows at these prices."""
        self._set_prices(prices)
        each = (r.contest.regret(r.strongest(x), x) for r, x in zip(self._rivals, decisions))
        return float(prices @ self._shared.limits + sum(each))

    def _bound(self, stop: Callable[[], bool], bar: Any, last: bool) -> bool:
        """Bound the decisions' regret. Return False if that showed how to do better."""
        self._set_prices(self._prices)
        total, finished = float(self._prices @ self._shared.limits), True
        may_move = not (self._fixed or last)
        for rivals, x in zip(self._rivals, self.decisions):
            contest, best = rivals.contest, rivals.strongest(x)
            if contest.size > MOST_ENTRIES:
                total += hindsight.regret_bound(contest, x)
                continue
            allowed = contest.allowed_gap(self._tol, best, x)
            enough = contest.regret(best, x) + allowed / 2 if may_move else np.inf
            bound = RivalSearch(contest, x, best, BOUND_SHARE * self._tol).bound(
                rivals.reach(x), stop, enough
            )
            total += bound.value
            rivals.follow(bound.best)
            if contest.regret(bound.best, x) > enough:
                finished = False
            elif bound.unresolved is not None and not (last or stop()):
                rivals.split_cells(bound.unresolved, allowed / 8)
                finished = False
            bar.update()
        self.upper = min(self.upper, total)
        return finished

    def witnesses(self) -> list[Witness]:
        """Return the strongest rivals that were found and that meet the shared rows too."""
        contests, xs = self.contests, self.decisions
        cuts = [
            rivals.strongest(x) if rivals.cuts else contest.cut(contest.worst_against(x, x), x)
            for contest, rivals, x in zip(contests, self._rivals, xs)
        ]
        if self._shared.limits.size:
            for _ in range(JOINT_ROUNDS):
                ys = replies.joint_reply(contests, [cut.weights for cut in cuts], self._shared, xs)
                cuts = [c.cut(c.worst_against(x, y), y) for c, x, y in zip(contests, xs, ys)]
        self._set_prices(0 * self._prices)
        return [
            Witness(
                cut.rival,
                contest.regret(cut, x),
                contest.allowed_gap(self._tol, cut, x),
                {o.random: o.distribution(w) for o, w in zip(contest.outcomes, cut.weights)},
            )
            for contest, cut, x in zip(contests, cuts, xs)
        ]
