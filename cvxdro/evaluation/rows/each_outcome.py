"""By how much a constraint that must hold at every outcome fails at new ones.

A solve makes it hold at the set's points. Beyond them a solver's noise shows: a rule that should
be zero has a slope of 1e-10, and is negative somewhere. That must not count as a failure.
"""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro.evaluation.feasibility.residuals import Residuals, residuals_of
from cvxdro.evaluation.feasibility.whole_region import FEW_ROWS
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.scale.probes import finite_sizes, uneven
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.tolerances import FEASIBLE, FLOAT_NOISE


def excesses_at(constraints: Sequence[cp.Constraint], points: Array) -> list[Array]:
    """Return each constraint's largest excess at each point, or 0 where it holds.

    They share one random variable and have no recourse. Variables have their present values.
    """
    noise, found = _Noise(constraints, points), []
    for row in constraints:
        values = _values(residuals_of(row, noise.layout, points), noise.x)
        excess = np.zeros(len(points))
        if not values.max(initial=0.0) <= 0:
            # Broken entries are mostly few, so only they are gathered.
            places = np.flatnonzero(~(values <= noise.allowed(row)))
            broken = np.nan_to_num(values.ravel()[places], nan=np.inf, posinf=np.inf)
            np.maximum.at(excess, places // values.shape[1], broken)
        found.append(excess)
    return found


class _Noise:
    """What a solver's error can do to some constraints, judged at a few typical outcomes."""

    def __init__(self, constraints: Sequence[cp.Constraint], points: Array) -> None:
        self._constraints, self._points = constraints, points
        variables = list(dict.fromkeys(v for row in constraints for v in row.variables()))
        self.layout = Layout(variables)
        self.x = self.layout.flat({variable: trees.dense(variable.value) for variable in variables})
        self._entries = trees.by_variable(variables, np.arange(len(self.x)))
        self._checks: dict[cp.Constraint, list[Residuals]] = {}
        self._sizes: dict[cp.Variable, Array] = {}

    @cached_property
    def _typical(self) -> Array:
        """The set's samples if it has some, so that no new row has a say in another's verdict."""
        randoms = trees.find(RandomVariable, *self._constraints)
        points = randoms[0].ambiguity.data.outcomes if randoms else None
        if points is None or not np.ptp(points, axis=0).any():
            points = self._points
        return points[:: 1 + len(points) // FEW_ROWS]

    def allowed(self, row: cp.Constraint) -> Array:
        """Return the excess that each entry may have: a share of how it varies with the outcome.

        A tight constraint does not vary at the decision itself, so it is also read next to it.
        """
        step = np.zeros(len(self.x))
        for variable in row.variables():
            step[self._entries[variable].ravel()] = self._sizes_of(variable)
        values = np.array([self._at(row, self.x + way * uneven(step)) for way in (0, 1, -1)])
        variation = np.max([_variation(each) for each in values], axis=0)
        return FEASIBLE * variation + FLOAT_NOISE * finite_sizes(values).max(axis=1).sum(axis=0)

    def _sizes_of(self, variable: cp.Variable) -> Array:
        """Return each entry's own size or, if it is noise, the size at which it would matter.

        Its entries may be in different units, as a rule's slopes are for dollars and for crews.
        """
        if variable not in self._sizes:
            entries = self._entries[variable].ravel()
            sizes, lengths = np.abs(self.x[entries]), self._lengths_of(variable)
            # Where no constraint shows a length, the other entries must.
            lengths[lengths == np.inf] = sizes.max() if sizes.max() > FEASIBLE else 1.0
            self._sizes[variable] = np.where(sizes < FEASIBLE * lengths, lengths, sizes)
        return self._sizes[variable]

    def _lengths_of(self, variable: cp.Variable) -> Array:
        """Return the step in each entry that does as much as the outcome does by itself.

        It is infinite if the outcome does nothing by itself, and 0 if the entry meets no outcome.
        """
        entries, zero = self._entries[variable].ravel(), np.zeros(len(self.x))
        lengths, meets = np.full(entries.size, np.inf), np.zeros(entries.size, dtype=bool)
        for row in (row for row in self._constraints if variable in set(row.variables())):
            alone = self._at(row, zero)
            by_itself = _variation(alone)
            for k, entry in enumerate(entries):
                unit = 1.0 * (np.arange(len(zero)) == entry)
                with np.errstate(invalid="ignore"):
                    effect = _variation(self._at(row, unit) - alone)
                acts = effect > FLOAT_NOISE * by_itself
                meets[k] |= acts.any()
                shown = acts & (by_itself > 0)
                lengths[k] = np.min(by_itself[shown] / effect[shown], initial=lengths[k])
        return np.where(meets, lengths, 0.0)

    def _at(self, row: cp.Constraint, x: Array) -> Array:
        if row not in self._checks:
            self._checks[row] = residuals_of(row, self.layout, self._typical)
        return _values(self._checks[row], x)


def _values(checks: Sequence[Residuals], x: Array) -> Array:
    tables = [check.values(x) for check in checks]
    return tables[0] if len(tables) == 1 else np.hstack(tables)


def _variation(values: Array) -> Array:
    """Return each column's mean deviation. One that does not vary has exactly 0."""
    with np.errstate(invalid="ignore"):
        return finite_sizes(values - values[len(values) // 2]).mean(axis=0)
