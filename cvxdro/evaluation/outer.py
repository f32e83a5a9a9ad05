"""The objective and the worst-case constraints, as functions g(x, t).

x is the decision, and t holds the terms' *losses*. A term's loss is its value, or minus its value
if it is a profit. Whoever knows t, from a set, from rows or from a bound on it, gets g from here.
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg

from cvxdro.costs.domains import atom_domains
from cvxdro.costs.numeric import NumericCost, NumericVector
from cvxdro.evaluation.layout import Layout
from cvxdro.expressions import splitting, trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase


class Slopes(NamedTuple):
    """Subgradients of some entries of g, one to a row."""

    in_x: Array
    in_terms: Array
    sizes: Array  # of the largest term in each


class OuterFunction:
    """An expression that must be low, as a function of x and of the losses of its own `terms`.

    Parameters enter with the values that they have now. Where x is left out, it is the one that
    `at_decision` set.
    """

    def __init__(self, expression: cp.Expression, layout: Layout) -> None:
        self.expression, self.terms = expression, trees.find(WorstCase, expression)
        self._losses = [cp.Variable(nonneg=_is_a_nonneg_loss(term)) for term in self.terms]
        swaps = {t: loss if t.sense > 0 else -loss for t, loss in zip(self.terms, self._losses)}
        self._opened = layout.in_real_variables(trees.substitute(expression, swaps))
        self._inputs, self._x = [*layout.variables, *self._losses], np.ones(layout.size)
        self._vector = NumericVector(self._opened, self._inputs)
        # An atom may give a number outside its domain, as inv_pos does below zero.
        limits = [row for row in atom_domains([self._opened]) if isinstance(row, Inequality)]
        self._domain = [NumericVector(r.expr, self._inputs) for r in limits if self._has_terms(r)]

    @cached_property
    def variables(self) -> set[cp.Variable]:
        """Those that g has outside its terms."""
        return set(self._opened.variables())

    def at_decision(self, x: Array) -> "OuterFunction":
        other = copy.copy(self)
        other._x = x
        vars(other).pop("weights", None)
        return other

    def entries(self, losses: Any, x: Array | None = None) -> Array:
        """Return g's entries, which are infinite outside its domain.

        The losses or x may have many rows, and then each row gets its entries.
        """
        losses, x = np.asarray(losses, dtype=float), self._x if x is None else x
        shape, both = losses.shape[:-1] or x.shape[:-1], [x, losses]
        if shape:
            both = [np.broadcast_to(each, (*shape, each.shape[-1])) for each in both]
        inputs = np.concatenate(both, axis=-1)
        values = self._vector.values(inputs)
        outside = np.isnan(values) | np.any(both[1] == np.inf, axis=-1).reshape(-1, 1)
        for limit in self._domain:
            outside |= np.any(limit.values(inputs) > 0, axis=1, keepdims=True)
        return np.where(outside, np.inf, values).reshape(*shape, self._vector.size)

    def __call__(self, losses: Any, x: Array | None = None) -> Any:
        """Return the largest of `entries`: one number, or one for each row."""
        largest = self.entries(losses, x).max(axis=-1)
        return largest if largest.ndim else float(largest)

    def linearized(self, losses: Array, x: Array) -> tuple[float, Array, Array]:
        """Return the largest entry, with its slopes in x and in the terms."""
        value, slopes = self._vector.largest(np.concatenate([x, losses]))
        return self(losses, x) if self._domain else value, slopes[: len(x)], slopes[len(x) :]

    def slopes(self, losses: Any, x: Array | None = None, entries: Any = (0,)) -> Slopes:
        x, entries = self._x if x is None else x, np.asarray(entries)
        weights = self._vector.picking(entries)
        jacobian, sizes = self._vector.slopes(np.r_[x, losses], 0 * entries, weights)
        return Slopes(jacobian[:, : len(x)], jacobian[:, len(x) :], sizes)

    @cached_property
    def weights(self) -> list[float] | None:
        """Each term's factor, if g is a weighted sum of its terms and of what holds none."""
        if self._opened.size > 1 or not self._is_linear(self._opened):
            return None
        summands = filter(self._has_terms, splitting.summands(self._opened))
        total = NumericCost(sum(summands, cp.Constant(0.0)), self._inputs, np.zeros(1))
        slopes = total.gradient(np.r_[self._x, np.ones(len(self.terms))], np.ones(1))
        return slopes[len(self._x) :].tolist()

    def rises_with_its_terms(self) -> bool:
        """Return whether the DCP rules show that no higher loss can lower g.

        That is certain for a term with variables. CVXPY takes any other for a constant.
        """
        if self.weights is not None or not any(term.is_constant() for term in self.terms):
            return True
        values = trees.by_variable(self._inputs[: -len(self.terms)], self._x)
        swaps = {variable: cp.Constant(value) for variable, value in values.items()}
        swaps |= {loss: cp.maximum(loss, 2 * loss) for loss in self._losses}
        return bool(trees.substitute(self._opened, swaps).is_convex())

    def _has_terms(self, node: Any) -> bool:
        return not set(self._losses).isdisjoint(node.variables())

    def _is_linear(self, node: Any) -> bool:
        if not node.args or not self._has_terms(node):
            return True
        with_terms = [arg for arg in node.args if self._has_terms(arg)]
        is_scaled = trees.kind(node) in ("multiply", "mulexpression") and len(with_terms) == 1
        return (is_scaled or node.is_atom_affine()) and all(map(self._is_linear, with_terms))


class Outer(NamedTuple):
    """A model's loss, and the excess of each of its constraints that has a term."""

    loss: OuterFunction
    excesses: dict[cp.Constraint, OuterFunction]

    @classmethod
    def of(cls, model: Model, layout: Layout) -> "Outer":
        objective = model.problem.objective.expr
        rows = [row for row in model.problem.constraints if trees.find(WorstCase, row)]
        return cls(
            OuterFunction(objective if model.sense > 0 else -objective, layout),
            {row: OuterFunction(excess_of(row), layout) for row in rows if is_one_sided(row)},
        )

    def at_decision(self, x: Array) -> "Outer":
        excesses = {row: excess.at_decision(x) for row, excess in self.excesses.items()}
        return Outer(self.loss.at_decision(x), excesses)


def is_one_sided(row: cp.Constraint) -> bool:
    return isinstance(row, Inequality | NonNeg | cp.constraints.NonPos)


def excess_of(row: cp.Constraint) -> cp.Expression:
    """Return what a constraint keeps at or below zero, or at zero if it is an equality."""
    return -row.expr if isinstance(row, NonNeg) else row.expr


def weights_in_the_loss(model: Model) -> Array | None:
    """Return the factor of each of `model.terms` in the loss, or None unless it adds them up."""
    loss = OuterFunction(model.loss, Layout(model.variables))
    if loss.weights is None:
        return None
    weights = dict(zip(loss.terms, loss.weights))
    return np.array([weights.get(term, 0.0) for term in model.terms])


def _is_a_nonneg_loss(term: WorstCase) -> bool:
    return term.is_nonneg() if term.sense > 0 else term.is_nonpos()
