"""The worst case over constraints on probabilities, solved as the user wrote it.

Nothing here uses the dual, so the gate sees any gap between the two.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.discrete import accuracy
from cvxdro.errors import EmptyAmbiguityError, shorten
from cvxdro.inputs import Array
from cvxdro.numerics.constraints import values_of
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.solving import conic
from cvxdro.numerics.solving.cones import ConeProgram


class _Program(NamedTuple):
    """max fᵀw. For a mean w is p, and for a CVaR it is the share of p in the tail, scaled to 1."""

    weights: cp.Variable
    rows: list[cp.Constraint]  # Σ p = 1, the user's own, and last Σ w = 1 for a CVaR


class _Compiled(NamedTuple):
    program: ConeProgram
    of_p: Array  # its columns
    of_weights: Array


class Primal:
    """It is compiled once for each level of CVaR, until a parameter changes."""

    def __init__(self, p: cp.Variable, constraints: Sequence[cp.Constraint]) -> None:
        self._p, self._constraints = p, constraints
        self._parameters = cp.Problem(cp.Minimize(0), list(constraints)).parameters()
        self._compiled: dict[float, _Compiled] = {}
        self._checked_at: list[bytes] | None = None  # the parameters' values

    def require_a_member(self) -> None:
        values = values_of(self._parameters)
        if values == self._checked_at:
            return
        self._compiled, self._checked_at = {}, None
        if conic.minimiser(self._at_level(0.0).program.without_objective()) is None:
            raise EmptyAmbiguityError(
                f"No probabilities on these {self._p.size:,} points meet "
                f"{shorten([shorten(row, 60) for row in self._constraints], 200)}. Loosen the "
                "constraints, or add points."
            )
        self.idle = np.zeros(self._p.size, dtype=bool)
        self.idle = accuracy.idle_among(self._p.size, lambda costs: self._solved(costs, 0.0)[0])
        self._checked_at = values

    def worst(self, costs: Array, level: float) -> tuple[Array, Array]:
        """Return worst-case probabilities, and the weights that give their mean or CVaR."""
        self.require_a_member()
        return self._solved(accuracy.levelled(costs, self.idle), level)

    def _solved(self, costs: Array, level: float) -> tuple[Array, Array]:
        program, of_p, of_weights = self._at_level(level)
        objective, centred = np.zeros(len(program.costs)), accuracy.centred(costs)
        objective[of_weights] = -centred
        found = conic.minimiser(replace(program, costs=objective))
        if found is not None:
            masses = accuracy.cleaned(found.x[of_p], self.idle)
            weights = tail_weights(costs, masses, level) if level else masses
            error = found.error + abs(weights @ centred + found.objective)
            if accuracy.is_small(error, weights, costs):
                return masses, weights
        raise cp.SolverError(
            "The worst case under DiscreteAmbiguity could not be worked out. Give each curved "
            "constraint a little room, and leave out any points that can have no probability."
        )

    def multipliers(self, costs: Array, level: float | None) -> dict[str, Any]:
        """Return the dual's variables: λ, that of each constraint, and β."""
        weights, rows = self._program(level or 0.0)
        shift = float(np.median(costs))
        problem = cp.Problem(cp.Minimize((shift - costs) @ weights), rows)
        with cvxpy_internals.restoring(problem.variables()):
            conic.optimum(problem)
        names = ["lambda", *(f"y{number}" for number in range(1, len(self._constraints) + 1))]
        share = 1 - (level or 0.0)  # the dual is that of the mean of (f − β)₊
        found = {name: _scaled(row.dual_value, share) for name, row in zip(names, rows)}
        if level:
            return found | {"beta": float(rows[-1].dual_value) + shift}
        return found | {"lambda": found["lambda"] + shift}

    def _program(self, level: float) -> _Program:
        p = self._p
        rows = [cp.sum(p) == 1, *(cvxpy_internals.renewed(r, r.args) for r in self._constraints)]
        if not level:
            return _Program(p, rows)
        weights = cp.Variable(p.size, nonneg=True)
        return _Program(weights, [*rows, (1 - level) * weights <= p, cp.sum(weights) == 1])

    def _at_level(self, level: float) -> _Compiled:
        if level not in self._compiled:
            weights, rows = self._program(level)
            problem = cp.Problem(cp.Minimize(cp.sum(weights)), rows)
            compiled = cvxpy_internals.for_clarabel(problem, ignore_dpp=True)
            places = (cvxpy_internals.columns_of(compiled, [each]) for each in (self._p, weights))
            self._compiled[level] = _Compiled(ConeProgram.from_data(compiled.data), *places)
        return self._compiled[level]


def _scaled(dual: Any, factor: float) -> Any:
    """Return a constraint's dual value times a factor. A cone has a list of them."""
    if isinstance(dual, list):
        return [_scaled(each, factor) for each in dual]
    return factor * (np.array(dual) if np.size(dual) > 1 else np.asarray(dual).item())
