"""What every ambiguity set provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.bands.base import Band
from cvxdro.display import drawing
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import Columns

SORT_ALL_BELOW = 8000

Minibatches = Callable[[np.random.Generator, int, int, bool], tuple[Array, Array, Array]]


class Step(NamedTuple):
    """One line of a set's reformulation, in plain text and in LaTeX."""

    title: str
    text: str
    latex: str


@dataclass(frozen=True, repr=False, eq=False)
class Distribution:
    """A worst-case distribution: `probabilities` on `points`.

    `density` holds the probabilities divided by their cells' widths where the points are the
    centres of cells on a line, and is None elsewhere.
    """

    points: Array
    probabilities: Array
    density: Array | None = None
    _band: Band | None = field(default=None)

    def plot(self, ax: Any = None) -> Any:
        """Draw the worst case, inside its band if it has one."""
        if self.density is None:
            return drawing.masses(ax, self.points, self.probabilities)
        if self._band is not None:
            ax = self._band.plot(ax)
        return drawing.worst_density(ax, self.points, self.density)

    def __repr__(self) -> str:
        mean = np.array2string(self.probabilities @ self.points, precision=4, threshold=6)
        return f"Distribution({len(self.points)} points, mean={mean})"


class Majorant(NamedTuple):
    """The dual of a worst case: the least `value` under `constraints` and costs <= `ceiling`."""

    ceiling: cp.Expression
    value: cp.Expression
    constraints: list[cp.Constraint]
    multiplier: cp.Expression | None = None


class Ambiguity(ABC):
    """A set of distributions for one random variable. Methods ask it only what is declared here.

    A set may be a union of *cases*, such as one for each mode. A solver may then start from
    the `first_cases` and add the `dearest_cases` until no new one turns up.

    Attributes
    ----------
    support : (low, high)
        A box around every outcome.
    samples, columns
        The rows that it was built from, and their column names, if it has any.
    guarantee, alpha, assumptions
        In what sense, how often and on what terms it holds the true distribution.
    has_points : bool
        Whether it is a `PointAmbiguity`. If not, it is a `PiecewiseAmbiguity`.
    """

    support: Support
    samples: Array | None = None
    columns: Columns = None
    guarantee = "none"
    alpha: float | None = None
    assumptions = ""
    has_points = False
    first_cases: Collection[int] = ()
    all_cases: Collection[int] = ()

    @property
    def evidence(self) -> object:
        """What `alpha` is the risk of. Sets with the same evidence stand or fall together."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.support[0])

    @abstractmethod
    def derivation(self) -> list[Step]:
        """From the supremum to the finite program."""

    def refined(self) -> "Ambiguity":
        """The same set on finer points, to score a decision."""
        return self

    def accurate(self) -> "Ambiguity":
        """The same set, on points at least as good as the default ones."""
        return self

    def redrawn(self, seed: int) -> "Ambiguity":
        """The same set on new random points, or itself if it does not draw points."""
        return self


class PointAmbiguity(Ambiguity):
    """A set of probability vectors on fixed points."""

    points: Array
    has_points = True
    only_at_points = False  # whether the points are all of its outcomes, not a grid among them

    @abstractmethod
    def worst_case(self, costs: Array) -> Array:
        """Probabilities that maximise the expected cost."""

    @abstractmethod
    def majorant(self, cases: Collection[int]) -> Majorant:
        """The dual of `worst_case`."""

    def dearest_cases(self, costs: Array) -> set[int]:
        return set()

    def multiplier(self, costs: Array) -> float | None:
        """The best lambda for these costs, if the dual has a single one."""
        return None

    def most_masses(self, worst: Array) -> Array:
        """The most probability that each point can carry. A worst case will do if unknown."""
        return worst

    def worst_tail(self, costs: Array, level: float) -> tuple[Array, Array]:
        """Probabilities that maximise CVaR, and the weights on the costs that give its value."""
        probabilities = self.worst_case(costs)
        return probabilities, tail_weights(costs, probabilities, level)

    def distribution(self, probabilities: Array) -> Distribution:
        return Distribution(self.points, probabilities)

    @property
    def minibatches(self) -> Minibatches | None:
        """A function of (generator, batches, size, stratify), or None if there is none.

        It returns fresh points with their lower and upper masses, batch by batch.
        """
        return None


def fill_from_dearest(costs: Array, room: Array, total: float) -> Array:
    """Place `total` on the dearest points, at most `room` on each.

    Only the points near the cost at which the mass runs out need sorting, and a thin sample of
    a large array shows roughly where that is.
    """
    if len(costs) <= SORT_ALL_BELOW:
        return _fill_by_sorting(costs, room, total)
    stride = int(np.sqrt(len(costs)) / 8) | 1
    order = np.argsort(costs[::stride])[::-1]
    levels = np.concatenate([[np.inf], costs[::stride][order], [-np.inf]])
    rank = int(np.searchsorted(stride * np.cumsum(room[::stride][order]), total))
    for margin in (8 + 4 * int(np.sqrt(rank)), len(levels) // 8):
        high, low = levels[np.clip([rank - margin, rank + margin], 0, len(levels) - 1)]
        placed = room * (costs > high)
        near, left = np.flatnonzero((costs >= low) & (costs <= high)), total - placed.sum()
        if 0 <= left <= room[near].sum():
            placed[near] = _fill_by_sorting(costs[near], room[near], left)
            return placed
    return _fill_by_sorting(costs, room, total)


def _fill_by_sorting(costs: Array, room: Array, total: float) -> Array:
    order = np.argsort(costs)[::-1]
    ordered = room[order]
    before = np.cumsum(ordered) - ordered
    placed = np.empty(len(costs))
    placed[order] = np.clip(total - before, 0.0, ordered)
    return placed


def tail_weights(costs: Array, probabilities: Array, level: float) -> Array:
    """The weights whose product with the costs is their CVaR."""
    return fill_from_dearest(costs, probabilities / (1 - level), 1.0)


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
