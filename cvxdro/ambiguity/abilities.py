"""What a set may be able to do besides its worst case and its dual. None of it is required."""

import copy
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from cvxdro.errors import shorten, warn
from cvxdro.inputs import Array

SetType = TypeVar("SetType")

# From (generator, batches, size, stratify): fresh points with their lower and upper masses.
Minibatches = Callable[[np.random.Generator, int, int, bool], tuple[Array, Array, Array]]


class WorstCaseFound(NamedTuple):
    probabilities: Array
    cases_above: Collection[int]  # those whose worst case may lie above the level


# From (costs, cases, level): the worst case among those cases, or any of their distributions if
# none has a mean cost above the level.
WorstCaseSearch = Callable[[Array, Collection[int], float], WorstCaseFound]


class UnionOfCases(Protocol):
    """A set that is a union of *cases*, such as one for each mode.

    A solver starts from the `first_cases`, and adds the `dearest_cases`, which are those with the
    highest expected cost, until no new one turns up.
    """

    first_cases: Collection[int]
    all_cases: Collection[int]

    def dearest_cases(self, costs: Array) -> set[int]: ...

    def among(self, cases: Collection[int]) -> Any:
        """Return the part of the set that has only these cases. It may be missing."""

    def worst_case_search(self) -> WorstCaseSearch:
        """Return a search for many similar costs in turn. It may be missing."""


class Refinable(Protocol):
    """A set whose points are a grid, or a draw, among its outcomes. It may have any of these."""

    has_default_points: bool  # whether the package chose them, and so answers for their error
    default_size: int  # how many points it would have chosen
    has_fine_points: bool  # whether they are at least as good as those

    def on_other_points(self, times: int, draw: int, tight: bool) -> Any:
        """Return the same set on `times` the default number of points, which follow no period.

        They owe nothing to its own points or its seed, and each `draw` gives others. Unless
        `tight`, their masses may be rounded outwards as those of the default points are.
        """

    def refined(self) -> Any:
        """Return the same set on finer cells, which cover its line."""

    def split(self, counts: Array) -> Any:
        """Return the same set with each of its cells cut into its count of parts."""


class Sampled(Protocol):
    """A set whose masses lie between two bounds, and that can draw points for "sgd"."""

    @property
    def minibatches(self) -> Minibatches | None: ...

    @property
    def published_minibatches(self) -> Minibatches:
        """The draws of the paper's Algorithm 3, if `minibatches` are others. It may be missing."""


class CurvedBall(Protocol):
    """A ball around some `weights`, whose conic dual is slow or takes no integers.

    A solver may use its `ellipsoid` around a member instead, or tangents from `divergence_terms`.
    """

    points: Array
    weights: Array
    curved: bool  # if not, its own dual is linear
    is_an_ellipsoid: bool

    def ellipsoid(self, around: Array) -> Any: ...

    def moved_inside(self, masses: Array) -> tuple[Array, float]: ...

    def divergence_terms(self, masses: Array) -> Array: ...


class Stated(Protocol):
    """A set that the user wrote as constraints, each of which has a multiplier of its own."""

    def multipliers_at(self, costs: Array, level: float | None) -> dict[str, Any]: ...

    def listing(self, multipliers: dict[str, Any]) -> list[str]:
        """Return its primal and its dual as lines for `explain`, with any multipliers' values."""


def is_curved(ambiguity: CurvedBall | object) -> bool:
    return getattr(ambiguity, "curved", False)


def all_cases(ambiguity: UnionOfCases | object) -> Collection[int]:
    return getattr(ambiguity, "all_cases", ())


def first_cases(ambiguity: UnionOfCases | object) -> Collection[int]:
    return getattr(ambiguity, "first_cases", ())


def among(ambiguity: Any, cases: Collection[int]) -> Any:
    several = len(all_cases(ambiguity)) > 1 and hasattr(ambiguity, "among")
    return ambiguity.among(cases) if several else ambiguity


def worst_case_search(ambiguity: Any) -> WorstCaseSearch:
    if hasattr(ambiguity, "worst_case_search"):
        return ambiguity.worst_case_search()
    return lambda costs, cases, level: WorstCaseFound(ambiguity.worst_case(costs), cases)


def refined(ambiguity: SetType) -> SetType:
    return ambiguity.refined() if hasattr(ambiguity, "refined") else ambiguity


def has_default_points(ambiguity: Refinable | object) -> bool:
    return getattr(ambiguity, "has_default_points", False)


def on_other_points(ambiguity: SetType, times: int, draw: int = 0, tight: bool = True) -> SetType:
    other = getattr(ambiguity, "on_other_points", None)
    return other(times, draw, tight) if other else ambiguity


def on_as_many_points(ambiguity: Any, draw: int) -> Any:
    """Return the set on other points, of which there are at least as many as the default's."""
    if not hasattr(ambiguity, "on_other_points"):
        return ambiguity
    return on_other_points(ambiguity, max(1, len(ambiguity.points) // ambiguity.default_size), draw)


def on_fine_points(ambiguity: Any) -> Any:
    """Return the set on which a method that solves the integral is judged."""
    if getattr(ambiguity, "has_fine_points", False) or ambiguity.only_at_points:
        return ambiguity
    return on_other_points(ambiguity, 2 if ambiguity.shape else 4)


def on_reference_points(ambiguity: Any, draw: int) -> Any:
    """Return the set on which methods are compared. On a line every draw gives the same one."""
    if not hasattr(ambiguity, "on_other_points"):
        return refined(ambiguity)
    return on_other_points(ambiguity, *((4, draw) if ambiguity.shape else (20, 0)))


def minibatches(ambiguity: Sampled | object, published: bool = False) -> Minibatches | None:
    if published and hasattr(ambiguity, "published_minibatches"):
        return ambiguity.published_minibatches
    return getattr(ambiguity, "minibatches", None)


def warn_of_idle_points(ambiguity: Any) -> None:
    """Warn, for a model that covers every point, of those that can have no probability."""
    if hasattr(ambiguity, "idle_points") and len(idle := ambiguity.idle_points()):
        warn(
            f"{ambiguity!r} gives no probability to {len(idle):,} of its points, such as "
            f"{shorten(idle[0], 40)}. They stay among its outcomes: subject_to, a Recourse and "
            "max_over_support cover them. To leave them out, drop them from the points."
        )


def fresh_copy(ambiguity: SetType) -> SetType:
    """Return a shallow copy without what it has worked out for its present points."""
    other = copy.copy(ambiguity)
    for name in list(vars(other)):
        cached = isinstance(getattr(type(other), name, None), cached_property)
        if cached and name not in ("data", "coverage"):
            delattr(other, name)
    return other


def drawn_rows(
    chances: Array, rng: np.random.Generator, count: int, size: int, stratify: bool
) -> Array:
    """Return `count` batches of `size` rows, drawn in proportion to their chances."""
    unit = rng.random((count, size))
    unit = (unit + np.arange(size)) / size if stratify else unit
    return np.searchsorted(np.cumsum(chances)[:-1], unit.ravel() * chances.sum(), side="right")
