"""The nearest point that meets the plain constraints."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Inequality

from cvxdro.costs.domains import atom_domains
from cvxdro.evaluation.feasibility.repair import Checks, repaired
from cvxdro.evaluation.feasibility.residuals import residuals_of
from cvxdro.evaluation.layout import Layout
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.solvers.first_order.simple_sets import simple_set
from cvxdro.tolerances import FLOAT_NOISE, PRECISION

WIDEST_RATIO = 1e3  # between the scale of the program and the length of a step


class Projection:
    """A closed form where there is one. Any other set is compiled once, for Clarabel.

    `inside` is some feasible point. `relaxed` is a subset of the constraints that is cheaper to
    project on, and usually enough.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        constraints: list[cp.Constraint],
        inside: Array,
        relaxed: list[cp.Constraint] | None = None,
    ) -> None:
        self._variables, self._inside = variables, inside
        self._constraints = [_without_squares(row) for row in constraints]
        self._layout, self._equal_steps = Layout(variables), np.ones(len(inside))
        self.closed_form = simple_set(variables, self._constraints)
        self._relaxed = None
        if relaxed is not None and not self.closed_form:
            self._relaxed = simple_set(variables, [_without_squares(row) for row in relaxed])

    def __call__(self, point: Array, steps: Array | None = None) -> Array:
        """Return the feasible x with the least Σ (x − point)² / steps."""
        steps = self._equal_steps if steps is None else steps
        if self.closed_form:
            return self.closed_form.project(point, steps)
        candidate = self._relaxed.project(point, steps) if self._relaxed else point
        self._inside = candidate.copy() if self.contains(candidate) else self._solved(point, steps)
        return self._inside.copy()

    def contains(self, point: Array) -> bool:
        off = np.abs(self._layout.projected(point) - point)
        if self._checks is None or np.any(off > FLOAT_NOISE * np.abs(point)):
            return False
        return not self._checks.broken_at(point)

    @cached_property
    def _checks(self) -> Checks | None:
        """The constraints as functions of x, or None if one has further variables or no formula."""
        rows = self._constraints + [row for each in self._variables for row in each.domain]
        if not {variable for row in rows for variable in row.variables()} <= set(self._variables):
            return None
        groups = ([row for row in atom_domains(rows) if row.is_dcp()], rows)
        domains, plain = ([residuals_of(row, self._layout) for row in group] for group in groups)
        if not all(plain):
            return None
        return Checks([*chain(*domains)], [*chain(*plain)], [])

    @cached_property
    def _program(self) -> FeasibleSet:
        return FeasibleSet(self._variables, self._constraints)

    def _solved(self, point: Array, steps: Array) -> Array:
        """Return Clarabel's nearest point, with its errors repaired as the gate would."""
        units = np.sqrt(steps)
        way = (point - self._inside) / units
        if not (distance := np.linalg.norm(way)):
            return self._inside
        # Seen from the length of one short step, a curved set is too flat for Clarabel. So the
        # program is scaled for the set, and its objective for a slope of 1.
        size = np.linalg.norm(self._inside / units) or distance
        size = np.clip(size, distance / WIDEST_RATIO, distance * WIDEST_RATIO)
        objective = {"linear": -way / distance, "squares": np.full(len(way), size / distance)}
        answer = self._program.minimise(self._inside, size * units, **objective)
        solved = answer.point if np.isfinite(answer.point).all() else point
        found: Array | None = solved
        if self._checks is None:
            found = found if answer.feasible else None
        elif not self._is_near(solved, units):
            found = repaired(solved, self._checks, self._layout, units / units.max())
        if found is None or np.linalg.norm((found - point) / units) > distance:
            return self._inside  # no point that is known is nearer
        return self._layout.projected(found)

    def _is_near(self, x: Array, units: Array) -> bool:
        """Return whether x breaks no constraint by more than a solver's noise."""
        assert self._checks is not None
        noise = PRECISION * np.linalg.norm(x / units)
        for cuts in self._checks.broken_at(x):
            slopes = np.sqrt((cuts.slopes * cuts.slopes) @ units**2)
            if not np.all(cuts.residuals <= cuts.allowed + noise * slopes):
                return False
        return True


def _without_squares(row: cp.Constraint) -> cp.Constraint:
    """Return a fixed limit on a length, or on its square, as `norm(...) <= limit`.

    A square has other units than x, and a solver that is scaled for x is inexact on it.
    """
    if not isinstance(row, Inequality | SOC):
        return row
    size, limit = row.args[::-1] if isinstance(row, SOC) else row.args
    if (
        limit.size > 1
        or not limit.is_constant()
        or not (most := trees.dense(limit.value).item()) > 0
    ):
        return row
    if isinstance(row, SOC):
        return cp.norm(trees.flat(size)) <= most
    name = trees.kind(size)
    if name not in ("quad_over_lin", "quadform") or size.size > 1:
        return row
    if not size.args[0].is_affine() or not size.args[1].is_constant():
        return row
    inside, factor = trees.flat(size.args[0]), trees.dense(size.args[1].value)
    if name == "quad_over_lin":
        return cp.norm(inside) <= np.sqrt(most * factor.item())
    values, vectors = np.linalg.eigh(np.atleast_2d(factor))
    return cp.norm((vectors * np.sqrt(np.maximum(values, 0))).T @ inside) <= np.sqrt(most)
