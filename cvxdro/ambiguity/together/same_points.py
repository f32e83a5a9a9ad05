"""The intersection of two sets on the same points.

With σ for each set's worst case, that of both is the least σ_A(f₁) + σ_B(f₂) over f₁ + f₂ ≥ f. So
the two duals' epigraph variables add, and so do their values.
"""

import copy
from collections.abc import Collection
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, joined_majorants
from cvxdro.ambiguity.coverage import PER_TERM, Coverage
from cvxdro.ambiguity.discrete import accuracy
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.updating import EACH_BY_ITSELF
from cvxdro.errors import DataError, EmptyAmbiguityError, ModelError
from cvxdro.inputs import Array
from cvxdro.inputs.observations import Observations
from cvxdro.numerics.constraints import values_of
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE, PRECISION

NO_CELLS = "two sets on drawn points have no bound on the error of those points."


class _Best(NamedTuple):
    case: int | None
    masses: Array


class OnTheSamePoints(PointAmbiguity):
    """If one of the two is a union of cases, so is this: each case is intersected by itself."""

    def __init__(self, first: Any, second: Any) -> None:
        self._given, self._built_on = (first, second), [first.edition(), second.edition()]
        if hasattr(first, "on_cells_shared_with") and hasattr(second, "on_cells_shared_with"):
            first, second = first.on_cells_shared_with(second), second.on_cells_shared_with(first)
        _require_the_same_points(first, second)
        if len(abilities.all_cases(second)) > len(abilities.all_cases(first)):
            first, second = second, first
        self._sets: tuple[Any, Any] = first, second
        self.points, self.all_cases = first.points, abilities.all_cases(first)
        self.parameters = [*dict.fromkeys([*first.parameters, *second.parameters])]
        self.stand_ins = [*first.stand_ins, *second.stand_ins]
        self.cells = first.cells if _have_the_same_cells(first, second) else None
        self.support = self._narrower.support
        self._described = second if first.data.samples is None else first
        self.data = self._described.data.but(
            columns=first.data.columns or second.data.columns,
            dependence=first.data.dependence or second.data.dependence,
            stated_support=first.data.stated_support or second.data.stated_support,
            cutoffs=self._narrower.data.cutoffs,
        )
        for each, other in (self._sets, self._sets[::-1]):
            if hasattr(each, "require_labels_in_the_order_of"):
                each.require_labels_in_the_order_of(other.data)
        self._idle_at: list[Any] = [None, None]  # the sets' state, and the idle points in it
        if all(parameter.value is not None for parameter in self.parameters):
            self.check()

    @property
    def members(self) -> list[Any]:
        return [*(each for part in self._given for each in part.members), self]

    def update(self, samples: Any, **per_row: Any) -> None:
        raise ModelError(EACH_BY_ITSELF)

    def _catch_up(self) -> None:
        if self._built_on != [each.edition() for each in self._given]:
            self._become(OnTheSamePoints(*self._given))

    @property
    def _narrower(self) -> PointAmbiguity:
        """The set whose points are all of its outcomes, if one's are."""
        return self._sets[1] if self._sets[1].only_at_points else self._sets[0]

    @property
    def only_at_points(self) -> bool:  # type: ignore[override]
        return self._narrower.only_at_points

    @property
    def coverage(self) -> Coverage:
        """The truth is in both unless one of them misses it, so their α add."""
        ours, theirs = (each.coverage for each in self._sets)
        if "none" in (ours.kind, theirs.kind):
            return Coverage(void=ours.void or theirs.void)
        if ours.per_term or theirs.per_term:
            return Coverage().voided(PER_TERM)
        if not (self.cells or self.only_at_points):
            return Coverage().voided(NO_CELLS)
        on_one_band = (ours.source or self._sets[0]) is (theirs.source or self._sets[1])
        alphas = [ours.alpha or 0.0, theirs.alpha or 0.0]
        return Coverage(
            ours.kind if ours.kind == theirs.kind else "asymptotic",
            max(alphas) if on_one_band else sum(alphas),
            "; ".join(filter(None, [ours.assumptions, theirs.assumptions])),
        )

    @property
    def possible_rows(self) -> Observations:
        return self.data.but(samples=self._described.possible_rows.samples)

    @property
    def fitted_rows(self) -> list[Observations]:
        return [rows for each in self._sets for rows in each.fitted_rows]

    def void_guarantee(self, reason: str) -> None:
        for each in (*self._given, *self._sets):
            each.void_guarantee(reason)

    def check(self) -> None:
        for each in self._sets:
            each.check()
        self._best(np.zeros(len(self.points)))

    def idle_points(self) -> Array:
        return self.points[self._idle() & self.only_at_points]

    def _idle(self) -> Array:
        """Return which points can have no probability. The cells of a band are not searched."""
        none = np.zeros(len(self.points), dtype=bool)
        if not self.only_at_points:
            return none
        of_sets = [each for ambiguity in self._sets for each in ambiguity.parameters]
        state = values_of(of_sets), [each._assigned_at for each in self._given]
        if self._idle_at[0] != state:
            found = accuracy.idle_among(len(none), lambda c: self._searched(c, 0.0, none).masses)
            self._idle_at[:] = state, found
        return self._idle_at[1]

    def at_present_values(self) -> "OnTheSamePoints":
        plain = copy.copy(self)
        first, second = (each.at_present_values() for each in self._sets)
        plain._sets, plain.parameters, plain._idle_at = (first, second), [], [None, None]
        return plain

    def split(self, counts: Array) -> "OnTheSamePoints":
        return OnTheSamePoints(*(each.split(counts) for each in self._sets))

    def majorant(self, cases: Collection[int]) -> Majorant:
        each_case = [self._duals(case)[0] for case in sorted(cases) or [None]]  # type: ignore[list-item]
        return joined_majorants(each_case, len(self.points))

    def _duals(self, case: int | None) -> tuple[Majorant, Majorant]:
        """Return the dual for one case, and the second set's share of it."""
        first, second = self._sets
        ours = first.majorant(() if case is None else [case])
        theirs = second.majorant(abilities.all_cases(second))
        both = ours.ceiling + theirs.ceiling, ours.value + theirs.value
        return Majorant(*both, [*ours.constraints, *theirs.constraints]), theirs

    @property
    def first_cases(self) -> Collection[int]:
        """A case that the second set leaves something of."""
        return self.dearest_cases(np.zeros(len(self.points))) if self.all_cases else ()

    def dearest_cases(self, costs: Array) -> set[int]:
        return {self._best(costs).case or 0}

    def worst_case(self, costs: Array) -> Array:
        return self._best(costs).masses

    def worst_tail(self, costs: Array, level: float) -> tuple[Array, Array]:
        if len(self.all_cases) > 1 or not level:
            return super().worst_tail(costs, level)
        masses = self._best(costs, level).masses
        return masses, tail_weights(costs, masses, level)

    def _best(self, costs: Array, level: float = 0.0) -> _Best:
        idle = self._idle()
        return self._searched(accuracy.levelled(costs, idle), level, idle)

    def _searched(self, costs: Array, level: float, idle: Array) -> _Best:
        """Solve the dual case by case. The multipliers of f₁ + f₂ ≥ f are the probabilities.

        Each solve shares the costs out between the sets. That bounds every other case too, and most
        of them then need no solve.
        """
        plain, centred = self.at_present_values(), accuracy.centred(costs)
        first = plain._sets[0]
        search = abilities.worst_case_search(first)
        waiting: list[Any] = list(self.all_cases) or [None]
        best, most, ours = None, -np.inf, centred
        while waiting:
            case = waiting[0]
            if len(waiting) > 1:
                (case,) = abilities.among(first, waiting).dearest_cases(ours) & {*waiting} or {case}
            waiting.remove(case)
            dual, theirs = plain._duals(case)
            masses, value = _solved(dual, costs, level, idle)
            if masses is not None and value > most:
                best, most = _Best(case, masses), value
            if masses is not None and waiting:
                ours = centred - theirs.ceiling.value
                to_beat = most - float(theirs.value.value) + PRECISION
                waiting = sorted(search(ours, waiting, to_beat).cases_above)
        if best is None:
            raise EmptyAmbiguityError(f"No distribution is in both of {self!r}. Loosen one.")
        return best

    def distribution(self, probabilities: Array) -> Distribution:
        return self._described.distribution(probabilities)

    def listing(self, multipliers: dict[str, Any]) -> list[str]:
        listed = (each for each in self._sets if hasattr(each, "listing"))
        return [line for each in listed for line in each.listing({})]

    def derivation(self) -> list[Step]:
        shared = Step(
            "Share the cost out between the two sets A and B. Each takes its own worst case σ of "
            "its share, by the steps that follow",
            "min σ_A(f₁) + σ_B(f₂)  subject to  f₁ + f₂ ≥ f",
            r"\min\ \sigma_A(f_1) + \sigma_B(f_2) \quad \text{s.t.} \quad f_1 + f_2 \ge f",
        )
        of_each = zip("AB", self._sets)
        return [
            shared,
            *(
                s._replace(title=f"{k}: {s.title}")
                for k, each in of_each
                for s in each.derivation()
            ),
        ]

    def __repr__(self) -> str:
        return f"{self._sets[0]!r} & {self._sets[1]!r}"


def _are_equal(first: Any, second: Any) -> bool:
    """Return whether two tables differ by no more than rounding."""
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    noise = FLOAT_NOISE * np.abs(np.atleast_1d(first)).max(axis=0)
    return first.shape == second.shape and bool(np.all(np.abs(first - second) <= noise))


def _require_the_same_points(first: Any, second: Any) -> None:
    if not (first.has_points and second.has_points and _are_equal(first.points, second.points)):
        remedy = (
            "Give the one with points the name a, and write the other as constraints on them: "
            "a & DiscreteAmbiguity(a.points, lambda p: [...])."
            if first.has_points or second.has_points
            else "Put both on points of your own, as constraints: DiscreteAmbiguity(points, ...). "
            "With a set a that has points, write a & DiscreteAmbiguity(a.points, ...)."
        )
        raise ModelError(
            f"{first!r} and {second!r} cannot be intersected. That takes the very same points, "
            "two bands on one support, or a MomentAmbiguity or an ExpectationAmbiguity as one of "
            f"them. {remedy} If an update has moved the points, build the intersection and its "
            "problem again."
        )
    names = [each.data.columns for each in (first, second)]
    if all(names) and names[0] != names[1]:
        raise DataError("The two sets have their columns in different orders. Use one order.")
    if {each.id for each in first.stand_ins} & {each.id for each in second.stand_ins}:
        raise ModelError(
            "The two sets share a variable, and each would choose it by itself. Write all their "
            "constraints in one DiscreteAmbiguity."
        )


def _have_the_same_cells(first: PointAmbiguity, second: PointAmbiguity) -> bool:
    """Return whether both have cells, which they can also cut alike."""
    if not (first.cells and second.cells and hasattr(first, "split") and hasattr(second, "split")):
        return False
    return all(map(_are_equal, first.cells, second.cells))


def _solved(dual: Majorant, costs: Array, level: float, idle: Array) -> tuple[Array | None, float]:
    """Return the worst-case probabilities and their centred value, or None if there are none."""
    centred = accuracy.centred(costs)
    threshold = cp.Variable() if level else cp.Constant(0.0)
    links = [centred - threshold <= dual.ceiling, *[dual.ceiling >= 0] * bool(level)]
    objective = cp.Minimize(threshold + dual.value / (1 - level))
    problem = cp.Problem(objective, dual.constraints + links)
    conic.solve(problem, ignore_dpp=True, any_size=True)
    if "unbounded" in problem.status:
        return None, -np.inf
    if problem.status in conic.OPTIMAL:
        masses = accuracy.cleaned(np.sum([link.dual_value for link in links], axis=0), idle)
        weights = tail_weights(costs, masses, level)
        if accuracy.is_small(abs(weights @ centred - problem.value), weights, costs):
            return masses, float(problem.value)
    raise cp.SolverError(
        "The worst case under two sets together could not be worked out. They may only just touch: "
        "loosen one."
    )
