"""What every ambiguity set provides."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import subclasses
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.released import ReleasedAttributes
from cvxdro.ambiguity.updating import Updatable
from cvxdro.bands.base import Band
from cvxdro.bands.cells import Cells
from cvxdro.errors import DataError
from cvxdro.inputs import Array, Support
from cvxdro.inputs.observations import Observations
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.regions import Box, Region, column_units

TANGENTS_MEET = 1e-11  # of the costs' range: CVaR's best threshold has been found


class Step(NamedTuple):
    """One line of a set's reformulation, in plain text and in LaTeX."""

    title: str
    text: str
    latex: str


class Majorant(NamedTuple):
    """The dual of a worst case: the least `value` under `constraints` and costs <= `ceiling`.

    `ceiling` is the epigraph variable: an upper bound on the cost, with an entry for each point.
    """

    ceiling: cp.Expression
    value: cp.Expression
    constraints: list[cp.Constraint]
    multiplier: cp.Expression | None = None


class Ambiguity(ReleasedAttributes, Updatable, ABC):
    """A set of distributions for one random variable.

    This class and its two subclasses declare all that a set must have. What it may have besides
    is in `abilities`.

    Attributes
    ----------
    data : Observations
        The rows that it was built from, and what the user said of them.
    coverage : Coverage
        Its guarantee.
    support : (low, high)
        A box around every outcome that it gives probability to.
    parameters, stand_ins
        The CVXPY parameters that it depends on, and the variables that describe its outcome.
    variables
        The decision variables that it depends on, such as a price.
    facts
        The sets of moments or expectations that `&` has added to its `base_set`.
    stays_near_its_samples : bool
        Whether it reaches less than its `region`. It then has `everywhere`, for constraints.
    has_points : bool
        Whether it is a `PointAmbiguity`. If not, it is a `PiecewiseAmbiguity`.
    only_at_points : bool
        Whether its points are all of its outcomes, and not a grid among them.
    """

    support: Support
    parameters: Sequence[cp.Parameter] = ()
    stand_ins: Sequence[cp.Variable] = ()
    variables: Sequence[cp.Variable] = ()
    facts: Sequence[Any] = ()
    stays_near_its_samples = False
    has_points = False
    only_at_points = False
    has_lost_its_labels = False  # whether its columns may have had names that it does not know
    _is_complete = False
    _tables: list[tuple[Any, Array]] = []  # the frames that a user's subclass was given

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        subclasses.guard_worst_cases(cls)

    def __new__(cls, *args: Any, **options: Any) -> Any:
        new = super().__new__(cls)
        if subclasses.is_a_users(cls):
            new._tables = subclasses.labelled_tables([*args, *options.values()])
        return new

    def __and__(self, other: "Ambiguity") -> "Ambiguity":
        """Return the set of the distributions that are in both."""
        from cvxdro.ambiguity.together.intersection import intersection  # it builds on this class

        if isinstance(other, Band):
            raise DataError("A band is no set yet. Wrap it, as in ConfidenceBandAmbiguity(band).")
        return intersection(self, other) if isinstance(other, Ambiguity) else NotImplemented

    __rand__ = __and__

    def require_sound(self) -> None:
        """Refuse what a user's subclass, of a set or of a band, has wrongly declared."""
        subclasses.require_a_level(self)
        is_a_users = map(subclasses.is_a_users, (type(self), type(self.coverage.source or self)))
        if any(is_a_users) and not self._is_complete:
            subclasses.complete(self, self._tables)
            self._is_complete, self._tables = True, []
            subclasses.warn_if_its_dual_disagrees(self)

    def as_explained(self, multipliers: dict[str, Any]) -> dict[str, Any]:
        """Return the dual's variables in the symbols of `derivation`, if its program has others."""
        return multipliers

    @abstractmethod
    def derivation(self) -> list[Step]:
        """Return the steps from the supremum to the finite program."""

    @property
    def possible_rows(self) -> Observations:
        """Its `data`, with anything else that may be the rows that a model was fitted on."""
        return self.data

    @property
    def fitted_rows(self) -> list[Observations]:
        """The `possible_rows` of every set that it is made of, and earlier ones that count."""
        return [self.possible_rows, *self._earlier_rows, *self._tuned_rows]

    @property
    def base_set(self) -> "Ambiguity":
        """The set without any facts about means that `&` has added to it."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one outcome as the set holds it: () or (m,). A matrix is flat."""
        return np.shape(self.support[0])

    @property
    def region(self) -> Region:
        """The outcomes at which `subject_to` must hold."""
        return Box(*self.support, units=column_units(self.data.outcomes))

    @property
    def signs(self) -> tuple[bool, bool]:
        """Whether no outcome is negative, and whether none is positive."""
        stated = self.data.stated_support
        low, high = stated if self.data.cutoffs and stated else self.support
        return bool(np.all(low >= 0)), bool(np.all(high <= 0))

    @property
    def covers_its_support(self) -> bool:
        """Whether its `region` holds every outcome that the user thinks possible."""
        stated = self.data.stated_support
        return stated is not None and bool(
            self.data.cutoffs or np.array_equal(stated, self.support)
        )

    def void_guarantee(self, reason: str) -> None:
        """Take the guarantee from this set, and from any that is built on its band later."""
        self.coverage = self.coverage.voided(reason)
        if isinstance(self.coverage.source, Band):
            self.coverage.source.void = reason

    def at_present_values(self) -> Any:
        """Return the same set with numbers for its parameters, where that gives a better dual."""
        return self

    def check(self) -> None:
        """Refuse the parameters' present values, if they make no set."""
        return


class PointAmbiguity(Ambiguity):
    """A set of probability vectors on fixed points."""

    points: Array
    has_points = True
    needs_a_solver = False  # whether each worst case is a solve, too slow for a first-order method
    ranks_alone = False  # whether the worst case depends only on the order of the costs
    cells: Cells | None = None  # on a line: the outcomes that each point stands for

    @property
    def only_at_points(self) -> bool:  # type: ignore[override]
        cells = self.cells
        return cells is not None and not self.data.cutoffs and np.array_equal(cells.low, cells.high)

    @property
    def region(self) -> Region:
        if self.cells is None:
            return super().region
        ends = np.array([self.cells.low[0], self.cells.high[-1]])
        if self.data.cutoffs:  # the outcomes go on where the cells stop
            stated = np.array(self.data.stated_support)
            ends = np.where(stated == self.support, ends, stated)
        return Box(ends[0], ends[1], units=column_units(self.data.outcomes))

    @abstractmethod
    def worst_case(self, costs: Array) -> Array:
        """Return probabilities that maximise the expected cost."""

    @abstractmethod
    def majorant(self, cases: Collection[int]) -> Majorant:
        """Return the dual of `worst_case`. `cases` is empty unless the set is a `UnionOfCases`."""

    def multiplier(self, costs: Array) -> float | None:
        """Return the best lambda for these costs, if the dual has a single one."""
        return None

    def most_masses(self, worst: Array) -> Array:
        """Return the most probability that each point can carry.

        A worst case will do if unknown.
        """
        return worst

    def worst_tail(self, costs: Array, level: float) -> tuple[Array, Array]:
        """Return probabilities that maximise CVaR, and the weights on the costs that give its
        value.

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
            if middle[0] + middle[1] * beta <= left[0] + left[1] * beta + TANGENTS_MEET * top:
                break
            left, right = (middle, right) if middle[1] <= 0 else (left, middle)
        # The mixture in which the two slopes cancel is the saddle point.
        share = min(right[1] / (right[1] - left[1]), 1.0)
        probabilities = share * left[2] + (1 - share) * right[2]
        return probabilities, tail_weights(costs, probabilities, level)

    def distribution(self, probabilities: Array) -> Distribution:
        return Distribution(self.points, probabilities, _cells=self.cells)


def joined_majorants(duals: Sequence[Majorant], count: int) -> Majorant:
    """Return the dual for a union of sets on `count` points, from the dual of each."""
    if len(duals) == 1:
        return duals[0]
    f, t = cp.Variable(count, name="f"), cp.Variable(name="t")
    constraints = []
    for dual in duals:
        constraints += [*dual.constraints, dual.ceiling >= f, dual.value <= t]
    return Majorant(f, t, constraints)


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
