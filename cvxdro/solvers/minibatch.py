"""Stochastic subgradients of the dual objective, from fresh points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxdro.inputs import Array
from cvxdro.modeling.program import Program, Values
from cvxdro.solvers.oracle import Oracle

POINTS_PER_DRAW = 8192


class StochasticObjective:
    """The loss as a function of z = (x, then lambda and beta for each part).

    beta is CVaR's threshold; for a mean it stays unused.
    """

    def __init__(self, oracle: Oracle, rng: np.random.Generator, size: int, stratify: bool) -> None:
        model = oracle.model
        self._oracle, self._size = oracle, size
        self.n = sum(variable.size for variable in model.variables)
        self._parts = []
        for index, part in model.point_parts():
            program = Program([part.cost], model.variables)
            batches = _batches(program, part.ambiguity.minibatches, rng, size, stratify)
            self._parts.append((index, part, program, batches))
        self._affine = oracle.loss.is_affine()
        # Where the terms enter the loss linearly, their weights need no estimate of their values.
        self._tracks = not self._affine and not _separable(oracle)
        self._terms, self._count = np.zeros(len(model.terms)), 0
        self._outer: tuple[Any, ...] = ()

    def restart(self, x: Array, terms: Array) -> Array:
        """z with the best multipliers for x."""
        multipliers = []
        for _, part, _, _ in self._parts:
            costs = self._oracle.evaluators[part].costs(x)
            multiplier, threshold = part.multipliers(costs, self._oracle.sets[part])
            multipliers += [multiplier or 0.0, threshold]
        self._terms, self._count = terms.copy(), 0
        self._outer = self._oracle.outer(x, terms)
        return np.concatenate([x, multipliers])

    def term_of_multipliers(self) -> Array:
        return np.repeat([index for index, *_ in self._parts], 2).astype(int)

    def gradient(self, z: Array) -> Array:
        x, gradient, at = z[: self.n], np.zeros(len(z)), self.n
        _, direct, through = self._outer if self._affine else self._oracle.outer(x, self._terms)
        gradient[: self.n] = direct
        estimates = np.zeros(len(self._terms)) if self._tracks else None
        for index, part, program, batches in self._parts:
            bound, lower, upper = next(batches)
            values = program.forward(bound, x)
            costs, multiplier, weight = program.costs(values, self._size), z[at], through[index]
            beta, share = 0.0, 1.0
            if part.level is not None:
                beta, share = z[at + 1], 1 - part.level
                costs = np.maximum(costs - beta, 0.0)
            masses = np.where(costs < multiplier, lower, upper)
            gradient[at] = weight / share * (1 - masses.sum())
            if estimates is not None:
                estimates[index] += beta + (multiplier + masses @ (costs - multiplier)) / share
            if part.level is not None:
                masses = masses * (costs > 0) / share
                gradient[at + 1] = weight * (1 - masses.sum())
            gradient[: self.n] += weight * program.gradient(values, masses)
            at += 2
        if estimates is not None:
            self._count += 1
            self._terms += (estimates - self._terms) / np.sqrt(self._count + 1)
        return gradient


def _separable(oracle: Oracle) -> bool:
    """Whether the loss is affine in the terms, whatever it does with x."""
    stand_ins = set(map(id, oracle.stand_ins))

    def linear(node: Any) -> bool:
        if stand_ins.isdisjoint(map(id, node.variables())) or not node.args:
            return True
        return node.is_atom_affine() and all(map(linear, node.args))

    return linear(oracle.loss)


def _batches(
    program: Program, draw: Any, rng: np.random.Generator, size: int, stratify: bool
) -> Iterator[tuple[Values, Array, Array]]:
    """Many batches are drawn at once, since each call to NumPy costs more than its arithmetic."""
    count = max(1, POINTS_PER_DRAW // size)
    while True:
        points, lower, upper = draw(rng, count, size, stratify)
        bound = program.bind(points)
        for start in range(0, count * size, size):
            rows = slice(start, start + size)
            yield program.rows(bound, rows), lower[rows], upper[rows]
