"""The two ways to make a decision feasible: fully, or only of a solver's noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.evaluation.decision import Choose, Decision, own_points
from cvxdro.evaluation.feasibility import repair, subgradients
from cvxdro.evaluation.feasibility.listing import Violation, joined, violations_at
from cvxdro.evaluation.feasibility.repair import Checks
from cvxdro.evaluation.feasibility.residuals import Cuts
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE, FLOAT_NOISE, OPTIMAL, PRECISION

FAR_FROM_ZERO = 1e3  # lengths: a variable that is larger owes its size to a shift


class Repaired(NamedTuple):
    """A feasible decision, or else the one that was given, with the constraints that it breaks."""

    decision: Decision
    violations: list[Violation]


def solution(given: Decision, choose: Choose = own_points, *, noise_only: bool = False) -> Repaired:
    """Return a method's decision, moved onto every constraint of its model.

    A decision that none of our methods made is repaired of `noise_only`, so that no study credits
    a careless solver with our work.
    """
    decisions = _Decisions(given, choose)
    has_a_second_stage = any(found.costs is not None for found in given.solutions.values())
    with given.held():
        # An integer may leave no room to meet an event in the last bits of a float.
        for exactly in (True, False) if given.model.chances else (False,):
            checks = given.evaluator.checks(decisions.at, exactly=exactly)
            if has_a_second_stage:
                checks = checks._replace(worst_case=[decisions, *checks.worst_case])
            if not (found := _repaired(decisions, checks, noise_only)).violations:
                break
    return found


def required(given: Decision) -> Decision:
    """Return values that a user or a rule has set, without their noise, or refuse them.

    They must meet the deterministic constraints. How the others fare is for the caller to report.
    """
    with given.held():
        return _or_refused(given, given.evaluator.listing.deterministic, None)


def broken_outright(given: Decision) -> list[Violation]:
    """Return what `required` refuses: the deterministic constraints that noise does not explain."""
    with given.held():
        decisions = _Decisions(given, own_points, settle=False)
        return _repaired(decisions, given.evaluator.listing.deterministic, True).violations


def required_at(
    given: Decision, part: Part, points: Array, where: Callable[[int], str]
) -> Decision:
    """Return the same for a part's `subject_to` and the domain of its cost, at some outcomes.

    `where` puts the number of an outcome into words.
    """
    listing = given.evaluator.listing
    with given.held():
        if not any(at_outcomes := listing.at_outcomes(part, points)):
            return given
        return _or_refused(given, joined([at_outcomes, listing.deterministic]), where)


def _or_refused(given: Decision, checks: Checks, where: Callable[[int], str] | None) -> Decision:
    decisions = _Decisions(given, own_points, settle=False)
    decision, violations = _repaired(decisions, checks, noise_only=True)
    for violation in violations:
        raise violation.error(where)
    return decision


def _repaired(decisions: "_Decisions", checks: Checks, noise_only: bool) -> Repaired:
    given = decisions.given
    x = repair.repaired(given.x, checks, given.evaluator.layout)
    if x is not None:
        decision = decisions.at(x).decision
        if not noise_only or _differ_by_noise(given, decision, decisions.choose):
            return Repaired(decision, [])
    layout = given.evaluator.layout
    # Where the attributes differ by noise alone, the fault to name lies elsewhere.
    rough = np.abs(layout.projected(given.x) - given.x) > FEASIBLE * np.abs(given.x).max(initial=0)
    named = [] if rough.any() else violations_at(layout.projected(given.x), checks, layout)
    named = named or violations_at(given.x, checks, layout)
    return Repaired(decisions.at(given.x).decision, named)


def _differ_by_noise(given: Decision, moved: Decision, choose: Choose) -> bool:
    """Return whether no entry moved by more than a solver's error, and the loss hardly changed."""
    if np.array_equal(given.x, moved.x):
        return True
    moves, sizes = np.abs(moved.x - given.x), np.abs(given.x)
    scale = given.evaluator.scale
    lengths = scale.lengths(moved.x, np.flatnonzero(moves), nearby=True)
    if (unknown := np.flatnonzero((moves > 0) & np.isinf(lengths))).size:
        lengths = scale.lengths(moved.x, unknown, nearby=True)  # as cash gets one from the budget
    # An entry's size may be a mere shift. It counts in full only near a length that the data show.
    noise, known = PRECISION * sizes, np.isfinite(lengths)
    noise[known] = FEASIBLE * np.clip(sizes[known], lengths[known], FAR_FROM_ZERO * lengths[known])
    noise = np.where(given.evaluator.layout.whole, FEASIBLE, noise + FLOAT_NOISE * sizes.max())
    if np.any(moves > noise):
        return False
    # Noise may have put the given one outside a domain, where it has no loss to compare.
    change = abs(moved.solved_loss(choose) - given.solved_loss(choose))
    return not np.isfinite(change) or change <= moved.allowed_gap(OPTIMAL, choose, change)


class WorstCases(NamedTuple):
    """The terms at one decision, as the constraints on them need them."""

    decision: Decision
    choose: Choose

    def measures(self, terms: Sequence[WorstCase]) -> Array:
        return self.decision.measures(terms, self.choose)

    def slopes(self, terms: Sequence[WorstCase]) -> Array:
        return np.array([self._slope(term) for term in terms])

    def _slope(self, term: WorstCase) -> Array:
        layout, x = self.decision.evaluator.layout, self.decision.x
        on_points = [p for p in term.parts if isinstance(p, PartOnPoints) and not p.recourse]
        if len(on_points) < len(term.parts):
            return subgradients.of_a_term(term, layout, x)
        slopes = [subgradients.of_a_part(p, self.choose(p.ambiguity), layout, x) for p in on_points]
        return np.sum(slopes, axis=0)


class _Decisions:
    """The decision at each point of a repair. It keeps the latest, and so its worst cases.

    If `settle`, a solver's second stage is chosen afresh for each. This class is then also the
    check that there is one.
    """

    def __init__(self, given: Decision, choose: Choose, settle: bool = True) -> None:
        self.given, self.choose, self._settle = given, choose, settle
        self._latest: WorstCases | None = None

    def at(self, x: Array) -> WorstCases:
        if self._latest is None or not np.array_equal(self._latest.decision.x, x):
            given = self.given
            decision = given if np.array_equal(given.x, x) else given.moved_to(x, given.solutions)
            decision = decision.with_its_second_stage() if self._settle else decision
            self._latest = WorstCases(decision, self.choose)
        return self._latest

    def cuts(self, x: Array, reach: float = 0.0) -> Cuts | None:
        costs = (found.costs for found in self.at(x).decision.solutions.values())
        if not any(each is not None and np.any(each == np.inf) for each in costs):
            return None
        step = subgradients.way_to_a_second_stage(self.given.model, self.given.evaluator.layout, x)
        length = np.linalg.norm(step)
        what, slope = "that a recourse is feasible at every outcome", -step[None] / (length or 1.0)
        return Cuts(what, np.array([length or np.inf]), slope, np.zeros(1))
