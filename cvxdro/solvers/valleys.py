"""Coordinates in which a solver can see the floor of a valley.

Columns may all but repeat each other, as time stamps do an intercept, or the powers of a year do
one another. Their factors then leave a valley that is too flat for any solver to see. The solver
stops on its side, and its proof is false. With x = T u, the same columns times T are uncorrelated.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.evaluation.evaluator import Evaluator
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import LAST_BITS

FLAT = 1e-4  # of the largest singular value: a direction with less is a valley
ONLY_BOUNDS = ("nonneg", "nonpos", "pos", "neg", "bounds")  # attributes that constraints can state


class Basis(NamedTuple):
    """The entries of these variables, in turn and row by row, are `matrix` @ u."""

    variables: list[cp.Variable]
    matrix: Array

    def solve(self, program: cp.Problem, solver: Any, **options: Any) -> conic.Report:
        """Solve a program in u, and leave it as if it had been solved as written."""
        u, swaps, start = cp.Variable(len(self.matrix)), {}, 0
        for variable in self.variables:
            block = self.matrix[start : (start := start + variable.size)]
            swaps[variable] = cp.reshape(block @ u, variable.shape, order="C")
        bounds = [trees.substitute(row, swaps) for each in self.variables for row in each.domain]
        signed = {v: cvxpy_internals.with_sign_of(v, swap) for v, swap in swaps.items()}
        objective, *rows = (
            trees.substitute(each, signed) for each in (program.objective, *program.constraints)
        )
        changed = cp.Problem(objective, [*rows, *bounds])
        report = conic.solve(changed, solver, **options)

        for variable, swap in swaps.items():
            cvxpy_internals.assign(variable, swap.value)
        for written, row in zip(program.constraints, rows):
            cvxpy_internals.store_duals(written, cvxpy_internals.read_duals(row))
        value = changed.solution.opt_val
        cvxpy_internals.store_outcome(program, changed.status, value, changed.solver_stats)
        return report


def basis_of(evaluator: Evaluator, x: Array) -> Basis | None:
    """Return the coordinates for a model that has a valley at x, and None for any other."""
    if len(x) < 2:
        return None
    layout = evaluator.layout
    is_free = np.repeat([_can_be_replaced(each) for each in layout.owners], layout.sizes)
    tables = [np.zeros((0, len(x)))]
    for table in evaluator.scale.meeting_slopes(x):
        table = np.nan_to_num(table, posinf=0.0, neginf=0.0) * is_free
        # Entries that never meet in one row cannot cancel each other.
        tables.append(table[np.count_nonzero(table, axis=1) > 1])
    slopes = np.vstack(tables)
    if (entries := np.flatnonzero(slopes.any(axis=0))).size < 2:
        return None
    norms = np.linalg.norm(slopes[:, entries], axis=0)
    columns = slopes[:, entries] / norms
    sizes = np.linalg.svd(columns, compute_uv=False)
    # A direction in which only rounding changes the columns is no valley, but level ground.
    sizes = sizes[sizes > LAST_BITS * sizes[0]]
    if sizes[-1] >= FLAT * sizes[0]:
        return None

    directions, stretches = np.linalg.svd(columns)[2], np.ones(len(entries))
    stretches[: len(sizes)] = sizes[0] / sizes
    matrix = np.eye(len(x))
    matrix[np.ix_(entries, entries)] = directions.T * stretches / norms[:, None]
    used = {layout.owner_of(entry) for entry in entries.tolist()}
    kept = np.repeat([each in used for each in layout.owners], layout.sizes)
    return Basis([each for each in layout.owners if each in used], matrix[np.ix_(kept, kept)])


def _can_be_replaced(variable: cp.Variable) -> bool:
    given = (value for key, value in variable.attributes.items() if key not in ONLY_BOUNDS)
    return all(value is None or value is False for value in given)
