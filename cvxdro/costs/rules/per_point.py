"""The slow path: any atom without a rule, one point at a time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np

from cvxdro.costs.rules.base import IsFixed, Operand, Rule
from cvxdro.cvxpy_internals import Atom, assign, atom_gradients, kept_apart, restoring
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE

STEP = 1e-5  # of the argument's size: the length of a chord
CHORD_ERROR = 1e-4  # of the change along a chord
SYMMETRIC_ONLY = ("von_neumann_entr", "quantum_rel_entr")


class PerPoint(Rule):
    """Uses the atom's own value, gradient and constructor."""

    vectorised = False

    def _points(self, args: Sequence[Array], count: int = 1) -> Iterator[list[Array]]:
        for point in range(max(count, *map(len, args))):
            yield [
                np.array(arg[point % len(arg)].reshape(template.shape))
                for arg, template in zip(args, self.inputs)
            ]

    def value(self, *args: Array) -> Array:
        return np.array([trees.dense(self._value_at(row)).ravel() for row in self._points(args)])

    def _value_at(self, values: list[Array]) -> Array:
        if trees.kind(self.atom) == "tr_inv":  # CVXPY takes the rounding of a large one for a skew
            values = [(values[0] + values[0].T) / 2]
        return self.atom.numeric(values)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        slopes = np.zeros((len(weights), self.inputs[index].size))
        for point, values in enumerate(self._points(args, len(weights))):
            if not np.isfinite(value[point % len(value)]).all():  # outside the domain
                slopes[point] = np.nan if weights[point].any() else 0.0
            elif weights[point].any():
                row = weights[point].reshape(self.atom.shape)
                slopes[point] = self._slope_at(index, row, values).ravel()
        return slopes

    def _slope_at(self, index: int, weights: Array, values: list[Array]) -> Array:
        # Some of CVXPY's gradients are missing, some fail with an axis, and some are wrong.
        with suppress(NotImplementedError, IndexError, TypeError, ValueError):
            template = self.inputs[index]
            if (name := trees.kind(self.atom)) in ("log_det", "tr_inv"):
                inverse = np.linalg.inv((values[0] + values[0].T) / 2)  # of the part that they see
                jacobian = inverse if name == "log_det" else -inverse @ inverse
            else:
                jacobian = atom_gradients(self.atom, values)[index]
            if jacobian is not None:
                jacobian = trees.dense(jacobian).reshape(template.size, self.atom.size)
                slope = (jacobian @ weights.ravel(order="F")).reshape(template.shape, order="F")
                if self._is_subgradient(slope, index, weights, values):
                    return slope
        probes = [
            cp.Constant(value) if template.is_constant() else _probe(self.atom, template)
            for value, template in zip(values, self.inputs)
        ]
        return _slope_from_duals(self.atom.copy(probes), weights, probes, values, index)

    def _is_subgradient(
        self, slope: Array, index: int, weights: Array, values: list[Array]
    ) -> bool:
        """Return whether a slope lies between the chords to either side, as a subgradient must."""

        def total(step: Array | float) -> float:
            moved = [value + step if k == index else value for k, value in enumerate(values)]
            try:
                return float(np.sum(weights * trees.dense(self._value_at(moved))))
            except (ValueError, AssertionError, np.linalg.LinAlgError):
                return np.nan

        here, size = total(0.0), float(np.abs(values[index]).max()) or 1.0
        for seed in (1.0, 2.0):
            step = (
                STEP * size * np.sin(seed * np.arange(1, slope.size + 1) ** 2).reshape(slope.shape)
            )
            chords = total(step) - here, here - total(-step)
            if not np.isfinite(chords).all() and step.ndim == 2 and step.shape == step.T.shape:
                step = (step + step.T) / 2  # the atom may take symmetric matrices only
                chords = total(step) - here, here - total(-step)
            slack = CHORD_ERROR * np.abs(slope * step).sum() + FLOAT_NOISE * abs(here)
            if not np.min(chords) - slack <= np.sum(slope * step) <= np.max(chords) + slack:
                return False
        return True

    def lift(self, *operands: Operand) -> cp.Expression:
        results = [
            self._lift_at([o.at(point, t.shape) for o, t in zip(operands, self.inputs)])
            for point in range(operands[0].n_points)
        ]
        rows = cp.vstack([cp.reshape(result, (1, result.size), order="C") for result in results])
        return cp.reshape(rows, (rows.size,), order="F")

    def _lift_at(self, args: list[cp.Expression]) -> cp.Expression:
        return self.atom.copy(args)


class Opaque(PerPoint):
    """An expression that keeps part of itself outside its arguments, such as `perspective`.

    Its inputs are its leaves, and it is rebuilt whole for each outcome.
    """

    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        self._random = trees.find(RandomVariable, atom)
        if trees.find(Recourse, atom) or (self._random and not isinstance(atom, Atom)):
            raise ModelError(
                f"{type(atom).__name__} cannot hold what depends on the outcome here. "
                "Use Recourse variables, and put the constraints in subject_to."
            )
        self._variables = atom.variables()
        hiding = [p for p in trees.find(cp.Parameter, atom) if is_fixed(p) and p.value is not None]
        self._parameters = {parameter: cp.Constant(parameter.value) for parameter in hiding}
        super().__init__(atom, [*self._random, *self._variables])

    def _lift_at(self, args: list[cp.Expression]) -> cp.Expression:
        outcomes = dict(zip(self._random, args))
        return kept_apart(trees.substitute(self.atom, outcomes | self._parameters))

    def _at(self, values: list[Array]) -> cp.Expression:
        return self._lift_at([cp.Constant(value) for value in values])

    def _value_at(self, values: list[Array]) -> Array:
        with restoring(self._variables):
            for variable, value in zip(self._variables, values[len(self._random) :]):
                assign(variable, value)
            return self._at(values).value

    def _slope_at(self, index: int, weights: Array, values: list[Array]) -> Array:
        with restoring(self._variables):
            return _slope_from_duals(self._at(values), weights, self.inputs, values, index)


def _probe(atom: cp.Expression, argument: cp.Expression) -> cp.Variable:
    return cp.Variable(argument.shape, symmetric=trees.kind(atom) in SYMMETRIC_ONLY)


def _slope_from_duals(
    function: cp.Expression,
    weights: Array,
    leaves: Sequence[cp.Expression],
    values: Sequence[Array],
    index: int,
) -> Array:
    """Return a subgradient where CVXPY has none: the multiplier of holding an input fixed."""
    total = cp.sum(cp.multiply(weights, function))
    sign = 1.0 if total.is_convex() else -1.0
    held = {k: leaf == values[k] for k, leaf in enumerate(leaves) if not leaf.is_constant()}
    problem = cp.Problem(cp.Minimize(sign * total), list(held.values()))
    with suppress(cp.SolverError):  # on the edge of a domain there may be no slope
        conic.solve(problem)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return np.full(leaves[index].shape, np.nan)
    return -sign * np.asarray(held[index].dual_value)
