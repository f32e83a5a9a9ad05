"""The cutting-plane loop over decisions, and how the blocks share the time.

Comparators come from local search, and bounds from branching. The time limit ends the search as
Ctrl-C does, by an exception, so what a `Search` holds must be true between any two of its
statements.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cvxdro.ambiguity.distribution import Distribution
from cvxdro.decisions.regret import hindsight, responses
from cvxdro.decisions.regret.branching import MOST_ENTRIES, ComparatorSearch
from cvxdro.decisions.regret.comparators import Comparators
from cvxdro.decisions.regret.separation import Cut, SeparationProblem
from cvxdro.display.progress import progress_bar
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.reformulation.blocks import LinearRows
from cvxdro.solvers.result import Recorder

MOST_ROUNDS, MOST_RESTARTS, JOINT_ROUNDS = 40, 12, 3
BOUND_SHARE = 0.9  # of `tol`: the gap at which branching stops
ON_THE_POINTS = 10.0  # times `tol`: how far to go before the cells are refined
FOR_DECISIONS = 0.4  # of the time that is left: the rest is kept for bounding their regret
BEGUN, SEARCHED, COVERED, DESCENDED, BOUNDED, FINISHED = range(1, 7)  # a block's progress


class Witness(NamedTuple):
    """A feasible comparator of one block, and the distribution under which it saves most."""

    comparator: Array
    regret: float
    allowed_gap: float
    distributions: dict[RandomVariable, Distribution]


class OutOfTimeError(Exception):
    """The time limit has passed. It never leaves `run`."""


class Clock:
    """The time that is left, and the bar that shows how far the blocks have come."""

    def __init__(self, recorder: Recorder, bar: Any) -> None:
        self._recorder, self._bar = recorder, bar
        self._stages: dict[SeparationProblem, int] = {}

    def check(self) -> None:
        """End the whole search if the time is up."""
        self._bar.update(0)
        if self._recorder.out_of_time:
            raise OutOfTimeError

    def share(self, fraction: float) -> Callable[[], bool]:
        """Return a test of whether this fraction of the time that is now left has been used."""
        now = time.perf_counter()
        end = now + fraction * (self._recorder.deadline - now)

        def used() -> bool:
            self._bar.update(0)
            return time.perf_counter() >= end

        return used

    def shares(self, count: int) -> Iterator[Callable[[], bool]]:
        """Yield a share for each of `count` tasks in turn. What one leaves goes to the rest.

        Each gets about half of an equal part, so that those which overrun do not starve the last.
        """
        return (self.share(1 / (2 * left - 1)) for left in range(count, 0, -1))

    def reached(self, stage: int, *separations: SeparationProblem) -> None:
        for separation in separations:
            before = self._stages.get(separation, 0)
            self._stages[separation] = max(stage, before)
            self._bar.update(max(stage - before, 0))


def run(searches: Sequence["Search"], recorder: Recorder, progress: bool | None) -> None:
    """Run the searches side by side, until they finish, the time is up or Ctrl-C is pressed.

    One block at a poor decision spoils the whole decision, and one without a bound the whole bound.
    So each pass improves all the decisions, a round at a time, and then bounds all their regrets.
    """
    count = sum(len(search.separations) for search in searches)
    try:
        with progress_bar(FINISHED * count, "regret", progress) as bar:
            clock = Clock(recorder, bar)
            for search in searches:
                search.begin(clock)
            while left := [search for search in searches if not search.finished]:
                _in_turns([search.descend(clock) for search in left], clock.share(FOR_DECISIONS))
                shares = clock.shares(sum(len(search.separations) for search in left))
                for search in left:
                    search.bound(clock, shares)
    except (OutOfTimeError, KeyboardInterrupt):
        recorder.halted = True
        for search in searches:
            search.return_to_best_bound()


def _in_turns(tasks: Sequence[Iterator[None]], stop: Callable[[], bool]) -> None:
    """Take one step of each task in turn, until all have ended or `stop()`."""
    waiting = deque(tasks)
    while waiting and not stop():
        task = waiting.popleft()
        for _ in islice(task, 1):
            waiting.append(task)


class Search:
    """The search for one block, or for several that share rows. It can be stopped at any time.

    Attributes
    ----------
    decisions : list of arrays
        The best so far, for each block. If `fixed`, they stay as they were given.
    upper : float
        A true bound on their regret.
    lower : float
        A true lower bound on the least regret that any decision has, on the present cells. It is 0
        until the cuts prove more, which they never do if `fixed` or if a shared row binds a
        comparator.
    finished : bool
        Whether more time would change nothing.
    settled : bool
        Whether it finished, with cuts that show no decision to be more than `tol` better. A fixed
        decision is always settled.
    """

    def __init__(
        self,
        separations: list[SeparationProblem],
        shared: LinearRows,
        starts: list[Array],
        tol: float,
        fixed: bool,
    ) -> None:
        self.separations, self.decisions, self.upper, self.lower = separations, starts, np.inf, 0.0
        self.finished, self.settled = False, fixed
        self._shared, self._tol, self._fixed = shared, tol, fixed
        self._comparators = [Comparators(separation) for separation in separations]
        self._multipliers, self._restarts = np.zeros(len(shared.limits)), 0
        self._descended = self._converged = False  # the descent has ended; and it reached `tol`
        self._best_bound = self.upper, self.decisions, self._multipliers
        self._joint_cuts: list[Cut] = []  # their comparators meet the shared rows

    def begin(self, clock: Clock) -> None:
        """Move to the best response to one distribution of the set.

        The start is merely feasible. This step takes about as long as setting the blocks up, so it
        is taken whatever the time limit.
        """
        cuts = []
        for comparators, x in zip(self._comparators, self.decisions):
            separation, cut = comparators.separation, comparators.begin(x)
            # A best response may lie outside the cost's domain at outcomes that had no probability.
            finite = all(np.isfinite(values).all() for values in separation.values(cut.comparator))
            cuts.append(cut if finite else separation.cut(cut.weights, x))
            clock.reached(BEGUN, separation)
        if not self._fixed:
            self.decisions = responses.towards_comparators(
                self.separations, cuts, self._shared, self.decisions
            )

    def descend(self, clock: Clock) -> Iterator[None]:
        """Improve the decisions, first on the points and then on cells. Yield after each round."""
        if self._descended:
            return
        if any(comparators.on_points for comparators in self._comparators):
            yield from self._rounds(ON_THE_POINTS * self._tol, clock)
            clock.reached(SEARCHED, *self.separations)
            for comparators, x in zip(self._comparators, self.decisions):
                yield
                self._cover_cells(comparators, x, clock)
        yield from self._rounds(self._tol / 2, clock)
        self._descended = True
        clock.reached(DESCENDED, *self.separations)

    def _rounds(self, tol: float, clock: Clock) -> Iterator[None]:
        """Add cuts until the local search finds no regret much above the least of the cuts."""
        trial, multipliers, least = self.decisions, self._multipliers, -np.inf
        if (
            self._shared.limits.size
        ):  # comparators that meet the shared rows keep the multipliers finite
            for separation, comparators, x in zip(self.separations, self._comparators, trial):
                clock.check()
                comparators.cuts.append(separation.cut(separation.worst_against(x, x), x))
        for _ in range(MOST_ROUNDS):
            self._set_multipliers(multipliers)
            allowed = 0.0
            for comparators, x in zip(self._comparators, trial):
                clock.check()
                allowed += comparators.separation.allowed_gap(tol, comparators.improve(x), x)
            regret, best = (
                self._regret(trial, multipliers),
                self._regret(self.decisions, self._multipliers),
            )
            if regret < best:
                self.upper, self.decisions, self._multipliers = np.inf, trial, multipliers
            # A lower bound is believed once the search has been run at its own minimiser.
            self._converged = regret - least <= allowed
            if self._converged:
                return
            yield
            if self._fixed and not self._shared.limits.size:
                least = regret
                continue
            every_cut = [comparators.cuts for comparators in self._comparators]
            trial, least, multipliers, proved = responses.least_regret(
                self.separations, every_cut, self._shared, trial, self._fixed
            )
            self.lower = max(self.lower, least if proved else 0.0)

    def _cover_cells(self, comparators: Comparators, x: Array, clock: Clock) -> None:
        if comparators.on_points:
            self.lower = 0.0  # finer cells may rule out the distributions that proved it
            comparators.cover_cells(x, self._tol)
        clock.reached(COVERED, comparators.separation)

    def _set_multipliers(self, multipliers: Array) -> None:
        for separation in self.separations:
            separation.penalty = multipliers @ separation.block.shared

    def _regret(self, decisions: list[Array], multipliers: Array) -> float:
        """Return the regret that the cuts show, with the shared rows at these multipliers."""
        self._set_multipliers(multipliers)
        each = (
            r.separation.regret(r.strongest(x), x) for r, x in zip(self._comparators, decisions)
        )
        return float(multipliers @ self._shared.limits + sum(each))

    def bound(self, clock: Clock, shares: Iterator[Callable[[], bool]]) -> None:
        """Bound the decisions' regret, with one of the shares of time for each block.

        That finishes the search, unless time was short or it showed how to do better.
        """
        self._set_multipliers(self._multipliers)
        total, complete = float(self._multipliers @ self._shared.limits), self._descended
        last = self._restarts == MOST_RESTARTS - 1
        for comparators, x, stop in zip(self._comparators, self.decisions, shares):
            clock.check()
            self._cover_cells(comparators, x, clock)
            value, in_time = self._bound_of(comparators, x, clock, stop, last)
            total, complete = total + value, complete and in_time
            clock.reached(BOUNDED, comparators.separation)
        self.upper = min(self.upper, total)
        if self.upper < self._best_bound[0]:
            self._best_bound = self.upper, self.decisions, self._multipliers
        if complete and self._descended:
            self.finished, self.settled = True, self._converged or self._fixed
            self._find_joint_comparators(clock)
            clock.reached(FINISHED, *self.separations)
        elif complete:
            self._restarts += 1

    def _bound_of(
        self, comparators: Comparators, x: Array, clock: Clock, stop: Callable[[], bool], last: bool
    ) -> tuple[float, bool]:
        """Return a bound for one block, and whether it came within its share of time.

        A stronger comparator, or cells that are too wide, call for another descent.
        """
        separation, best = comparators.separation, comparators.strongest(x)
        if separation.size > MOST_ENTRIES:
            return hindsight.regret_bound(separation, x), True
        allowed = separation.allowed_gap(self._tol, best, x)
        enough = np.inf if self._fixed or last else separation.regret(best, x) + allowed / 2
        bound = ComparatorSearch(separation, x, best, BOUND_SHARE * self._tol).bound(
            comparators.reach(x), clock.check, stop, enough
        )
        comparators.follow(bound.best)
        if separation.regret(bound.best, x) > enough:
            self._descended = False
        elif bound.unresolved is not None and not (last or stop()):
            self._descended, self.lower = False, 0.0
            comparators.split_cells(bound.unresolved, allowed / 8, x, bound.best.comparator)
        return bound.value, bound.closed or not stop()

    def return_to_best_bound(self) -> None:
        """After a stop, prefer the decisions with the least bound to later ones without it."""
        if not self.finished and self._best_bound[0] < self.upper:
            self.upper, self.decisions, self._multipliers = self._best_bound

    def _strongest_cuts(self) -> list[Cut]:
        """Return a cut for each block, chosen with the shared rows in mind."""
        for comparators, x in zip(self._comparators, self.decisions):
            if not comparators.cuts:  # Ctrl-C came before the first, or while the cells changed
                comparators.cuts.append(
                    comparators.separation.cut(comparators.separation.worst_against(x, x), x)
                )
        if not self._shared.limits.size:
            return [
                comparators.strongest(x)
                for comparators, x in zip(self._comparators, self.decisions)
            ]
        every_cut = [comparators.cuts for comparators in self._comparators]
        return responses.compatible_cuts(self.separations, every_cut, self._shared, self.decisions)

    def _find_joint_comparators(self, clock: Clock) -> None:
        """Search locally for the strongest comparators that meet the shared rows together."""
        separations, xs, cuts = self.separations, self.decisions, self._strongest_cuts()
        for _ in range(JOINT_ROUNDS if self._shared.limits.size else 0):
            clock.check()
            ys = responses.joint_response(
                separations, [cut.weights for cut in cuts], self._shared, xs
            )
            cuts = [c.cut(c.worst_against(x, y), y) for c, x, y in zip(separations, xs, ys)]
            self._joint_cuts = cuts

    def witnesses(self) -> list[Witness]:
        """Return the strongest comparators that were found and that meet the shared rows too."""
        separations, xs, cuts = self.separations, self.decisions, self._joint_cuts
        if not cuts:
            cuts = self._strongest_cuts()
            ys = responses.towards_comparators(separations, cuts, self._shared, xs)
            cuts = [
                separation.cut(cut.weights, y) for separation, cut, y in zip(separations, cuts, ys)
            ]
        self._set_multipliers(0 * self._multipliers)
        return [
            Witness(
                cut.comparator,
                separation.regret(cut, x),
                separation.allowed_gap(self._tol, cut, x),
                {o.random: o.distribution(w) for o, w in zip(separation.outcomes, cut.weights)},
            )
            for separation, cut, x in zip(separations, cuts, xs)
        ]
