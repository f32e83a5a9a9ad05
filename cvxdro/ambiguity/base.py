"""What every ambiguity set provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.bands.base import Band
from cvxdro.bands.cells import Cells
from cvxdro.bands.column.record import Record, Thinning
from cvxdro.display import drawing
from cvxdro.inputs import Array, Support, within
from cvxdro.inputs.columns import Columns
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.regions import Box, Region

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
    centres of cells on a line, and is None elsewhere. A point mass adds nothing to it.
    """

    points: Array
    probabilities: Array
    density: Array | None = None
    _band: Band | None = field(default=None)
    _cells: Cells | None = field(default=None)

    def plot(self, ax: Any = None) -> Any:
        """Draw the worst case, inside its band if it has one."""
        cells = self._cells
        if self._band is not None:
            ax = self._band.plot(ax)
        window = self._band.window if self._band else (-np.inf, np.inf)
        if cells is not None and cells.lattice:
            shown = within(self.points, window)
            each = self.probabilities * cells.widths.min() / cells.widths
            return drawing.worst_bars(ax, self.points[shown], cells.widths[shown], each[shown])
        if self.density is None:
            return drawing.masses(ax, self.points, self.probabilities)
        own = np.zeros(len(self.points), dtype=bool) if cells is None else cells.widths == 0
        shown, held = within(self.points, window) & ~own, self.probabilities[own]
        ax = drawing.worst_density(ax, self.points[shown], self.density[shown])
        return drawing.point_masses(ax, self.points[own], held, held, drawing.WORST)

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
        A box around every outcome that the set gives probability to.
    stated_support : (low, high) or None
        The box that the user vouched for, which may be open. It is never a guess.
    region : Region
        Where `subject_to` must hold.
    parameters, stand_ins
        The CVXPY parameters that it depends on, and the variables that describe its outcome.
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
    only_at_points = False  # whether its points are all of its outcomes, not a grid among them
    stated_support: Support | None = None
    parameters: Sequence[cp.Parameter] = ()
    stand_ins: Sequence[cp.Variable] = ()
    dependence = ""  # the serial correlation that its samples show
    n_censored = 0
    risk_per_term = False  # whether each term on it has the chance alpha of falling short
    thinning: Sequence[Thinning] = ()  # where it cuts off a light tail

    def describe_as(self, source: Band | Record) -> None:
        self.samples, self.support = source.samples, source.support
        self.stated_support = source.stated_support
        self.n_censored, self.thinning = source.n_censored, source.thinning
        if isinstance(source, Band):
            self.columns, self.dependence = source.columns, source.dependence
            self.guarantee, self.alpha = source.guarantee, source.alpha
            self.assumptions = source.assumptions

    @property
    def region(self) -> Region:
        return Box(*self.support)

    @property
    def signs(self) -> tuple[bool, bool]:
        """Whether no outcome is negative, and whether none is positive."""
        low, high = self.stated_support if self.thinning and self.stated_support else self.support
        return bool(np.all(low >= 0)), bool(np.all(high <= 0))

    @property
    def covers_its_support(self) -> bool:
        """Whether its `region` holds every outcome that the user thinks possible."""
        stated = self.stated_support
        return stated is not None and bool(self.thinning or np.array_equal(stated, self.support))

    @property
    def support_assumption(self) -> str:
        """What its `region` rests on, beside the stated support."""
        return self.assumptions if self.only_at_points else ""

    def at_present_values(self) -> Any:
        """The same set with numbers for its parameters, where that gives a better dual."""
        return self

    def check(self) -> None:
        """Refuse the parameters' present values, if they make no set."""
        return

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
    ranks_alone = False  # whether the worst case depends only on the order of the costs
    cells: Cells | None = None  # on a line: the outcomes that each point stands for

    @property
    def only_at_points(self) -> bool:  # type: ignore[override]
        cells = self.cells
        return cells is not None and not self.thinning and np.array_equal(cells.low, cells.high)

    @property
    def region(self) -> Region:
        if self.cells is None:
            return Box(*self.support)
        ends = np.array([self.cells.low[0], self.cells.high[-1]])
        stated = np.array(self.stated_support or self.support)
        return Box(*np.where(stated == self.support, ends, stated) if self.thinning else ends)

    def split(self, counts: Array) -> "PointAmbiguity":
        """The same set, with each of its `cells` cut into its count of parts."""
        finer = copy.copy(self)
        finer.__dict__ = {k: v for k, v in vars(self).items() if not _is_cache(type(self), k)}
        finer._split(counts)
        return finer

    def _split(self, counts: Array) -> None:
        raise NotImplementedError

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
        """Probabilities that maximise CVaR, and the weights on the costs that give its value.

        It minimises beta + max E(f - beta)+ / (1 - level) by intersecting tangents.
        """
        if self.ranks_alone:
            probabilities = self.worst_case(costs)
            return probabilities, tail_weights(costs, probabilities, level)
        excess = costs - costs.min()
        top = excess.max()

        def tangent(beta: float) -> tuple[float, float, Array]:
            probabilities = self.worst_case(np.maximum(excess - beta, 0.0))
            weights = probabilities * ((excess > beta) | (beta == 0)) / (1 - level)
            return weights @ excess, 1 - weights.sum(), probabilities

        left = tangent(0.0)
        right = (0.0, 1.0, left[2])
        for _ in range(200):
            beta = float(np.clip((left[0] - right[0]) / (right[1] - left[1]), 0.0, top))
            middle = tangent(beta)
            if middle[0] + middle[1] * beta <= left[0] + left[1] * beta + 1e-11 * top:
                break
            left, right = (middle, right) if middle[1] <= 0 else (left, middle)
        # The mixture in which the two slopes cancel is the saddle point.
        share = min(right[1] / (right[1] - left[1]), 1.0)
        probabilities = share * left[2] + (1 - share) * right[2]
        return probabilities, tail_weights(costs, probabilities, level)

    def distribution(self, probabilities: Array) -> Distribution:
        return Distribution(self.points, probabilities, _cells=self.cells)

    def inside(self, band: Band, probabilities: Array) -> Distribution:
        """A distribution on the cells of a band."""
        assert self.cells is not None
        widths = np.where(self.cells.widths > 0, self.cells.widths, np.inf)
        return Distribution(self.points, probabilities, probabilities / widths, band, self.cells)

    @property
    def minibatches(self) -> Minibatches | None:
        """A function of (generator, batches, size, stratify), or None if there is none.

        It returns fresh points with their lower and upper masses, batch by batch.
        """
        return None


def _is_cache(owner: type, name: str) -> bool:
    return isinstance(getattr(owner, name, None), cached_property)


def drawn_rows(
    chances: Array, rng: np.random.Generator, count: int, size: int, stratify: bool
) -> tuple[Array, Array]:
    """`count` batches of rows, and the weights that make a sum over one batch unbiased."""
    unit = rng.random((count, size))
    unit = (unit + np.arange(size)) / size if stratify else unit
    rows = np.searchsorted(np.cumsum(chances)[:-1], unit.ravel() * chances.sum(), side="right")
    return rows, chances.sum() / (size * chances[rows])


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
