"""An expression, compiled to run at all points at once."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.costs.rules import rule_for
from cvxdro.costs.rules.base import STEEP, Operand, Rule
from cvxdro.costs.rules.per_point import PerPoint
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array

Values = list[Any]

LONG_SUM = 8  # entries of variables
OUTSIDE_A_DOMAIN = (ValueError, AssertionError, np.linalg.LinAlgError)  # what CVXPY's atoms raise

# By id(), since a weak set would compare two expressions, which in CVXPY makes a constraint.
_reported_slow: "weakref.WeakValueDictionary[int, cp.Expression]" = weakref.WeakValueDictionary()


class Traits(NamedTuple):
    random: bool  # differs from point to point
    decided: bool  # depends on a variable


def _joined(traits: Sequence[Traits]) -> Traits:
    return Traits(any(each.random for each in traits), any(each.decided for each in traits))


@dataclass
class Node:
    """One expression on a tape, with the rule that works it out from the nodes at `inputs`."""

    expression: cp.Expression
    random: bool  # differs from point to point
    decided: bool  # depends on a variable
    rule: Rule | None = None
    inputs: list[int] = field(default_factory=list)
    constant: Array | None = None


class Tape:
    """Expressions in one random variable, as a list of rules in the order of evaluation.

    Parameters, and any variable that is not in `variables` and not a `Recourse`, enter with
    the values they have now. So a tape that is kept must be kept in a `Memo`.
    """

    def __init__(self, roots: Sequence[cp.Expression], variables: Sequence[cp.Variable]) -> None:
        starts = np.cumsum([0, *(variable.size for variable in variables)])
        self.variables, self.size = variables, int(starts[-1])
        self._slices = {v: slice(a, b) for v, a, b in zip(variables, starts, starts[1:])}
        self._traits: dict[Any, Traits] = {}
        self._index: dict[Any, int] = {}
        self.nodes: list[Node] = []
        self.roots = [self._add(root) for root in roots]

        numbered = list(enumerate(self.nodes))
        self._leaves = [
            (k, self._slices[node.expression])
            for k, node in numbered
            if node.expression in self._slices
        ]
        steps = [(k, node.rule, node.inputs) for k, node in numbered if node.rule and node.decided]
        self._forward = [(k, rule.value, inputs) for k, rule, inputs in steps]
        self._backward = [
            (k, rule.pullback, inputs, [p for p in enumerate(inputs) if self.nodes[p[1]].decided])
            for k, rule, inputs in reversed(steps)
        ]
        self._is_steep = any(rule.is_steep for _, rule, _ in steps)
        used = {*self.roots, *(k for _, _, inputs in steps for k in inputs)}
        self._data = [k for k in sorted(used) if not self.nodes[k].decided]
        self._random_data = [k for k in self._data if self.nodes[k].random]

    def _traits_of(self, node: Any) -> Traits:
        if isinstance(node, list):  # the constraints inside partial_optimize
            return _joined([*map(self._traits_of, node)])
        if node not in self._traits:
            recourse = isinstance(node, Recourse)
            of_the_node = Traits(
                recourse or isinstance(node, RandomVariable), recourse or node in self._slices
            )
            self._traits[node] = _joined([of_the_node, *map(self._traits_of, trees.children(node))])
        return self._traits[node]

    def _is_fixed(self, expression: cp.Expression) -> bool:
        return not any(self._traits_of(expression))

    def _add(self, expression: cp.Expression) -> int:
        if expression in self._index:
            return self._index[expression]
        node = Node(expression, *self._traits_of(expression))
        if expression.is_complex() and (node.random or node.decided):
            raise ModelError(
                f"{shorten(expression)} is complex. Write it in real and imaginary parts."
            )
        if self._is_fixed(expression):
            with np.errstate(all="ignore"):
                node.constant = trees.dense(expression.value).reshape(1, -1)
        elif expression.args:
            node.rule = rule_for(expression, self._is_fixed)
            node.inputs = [self._add(arg) for arg in node.rule.inputs]
            if node.random and not node.rule.vectorised:
                _report_slow(expression)
        self.nodes.append(node)
        self._index[expression] = len(self.nodes) - 1
        return len(self.nodes) - 1

    def bind(self, points: Array, finite: bool = True) -> Values:
        """Return the value of everything that holds no variable.

        In a cost it must be `finite` where it is used. A constraint may have an infinite limit.
        """
        values: Values = [node.constant for node in self.nodes]
        with np.errstate(all="ignore"):
            for k, node in enumerate(self.nodes):
                if node.random and not node.decided:
                    args = [values[j] for j in node.inputs]
                    values[k] = (
                        node.rule.value(*args) if node.rule else points.reshape(len(points), -1)
                    )
        kept: Values = [None] * len(values)
        for k in self._data:
            if finite and not np.isfinite(values[k]).all():
                self._refuse_non_finite(self.nodes[k], values[k], points)
            kept[k] = values[k]
        return kept

    @staticmethod
    def _refuse_non_finite(node: Node, value: Array, points: Array) -> None:
        bad = np.flatnonzero(~np.isfinite(value).all(axis=1))
        where = f" at {bad.size} outcome(s), the first being {shorten(points[bad[0]])}"
        raise ModelError(
            f"{shorten(node.expression)} is NaN or infinite{where if node.random else ''}. The "
            "cost must be finite on the whole support: narrow the support, or clip with cp.maximum."
        )

    def rows(self, bound: Values, rows: slice | Array) -> Values:
        """Return the bound values for some of the points."""
        part = bound.copy()
        for k in self._random_data:
            part[k] = bound[k][rows]
        return part

    def forward(self, bound: Values, x: Array) -> Values:
        """Return every node's value, at one x or at a row of x for each point.

        The caller chooses how NumPy treats overflow.
        """
        values, x = bound.copy(), x[None] if x.ndim == 1 else x
        for k, entries in self._leaves:
            values[k] = x[:, entries]
        for k, value, inputs in self._forward:
            values[k] = value(*[values[j] for j in inputs])
        return values

    def costs(self, values: Values, count: int) -> Array:
        """Return the first root, a scalar, at each of `count` points."""
        column = values[self.roots[0]][:, 0]
        return column if len(column) == count else np.full(count, column[0])

    def gradient(self, values: Values, weights: Array) -> Array:
        """Return a subgradient in x of the weighted sum of `costs`.

        For a first root with several entries, `weights` has a column for each.
        """
        slopes: Values = [None] * len(values)
        root, weights = self.roots[0], weights.reshape(len(weights), -1)
        slopes[root] = weights if self.nodes[root].random else weights.sum(axis=0, keepdims=True)
        for k, pullback, inputs, decided in self._backward:
            args = [values[j] for j in inputs]
            for position, j in decided:
                slope = pullback(position, slopes[k], values[k], args)
                if len(slope) > len(values[j]):
                    slope = slope.sum(axis=0, keepdims=True)
                slopes[j] = slope if slopes[j] is None else slopes[j] + slope
        gradient = np.zeros(self.size)
        for k, entries in self._leaves:
            gradient[entries] = slopes[k][0]
        return _with_infinities(gradient) if self._is_steep else gradient

    def jacobian(self, values: Values, weights: Array) -> tuple[Array, Array]:
        """Return a subgradient of the first root for each row of `weights` on its entries.

        `values` are at one point, or at one point for each row. Each row also gets a *size*: that
        of the largest term that went into it. Rounding errors are a tiny share of that.
        """
        count, root = len(weights), self.roots[0]
        # With a row of values for each row of weights, no rule adds the rows up.
        values = [
            v if v is None or len(v) == count else np.broadcast_to(v, (count, v.shape[1]))
            for v in values
        ]
        slopes: Values = [None] * len(values)
        slopes[root] = weights
        for k, pullback, inputs, decided in self._backward:
            args = [values[j] for j in inputs]
            for position, j in decided if slopes[k] is not None else ():
                slope = pullback(position, slopes[k], values[k], args)
                slopes[j] = slope if slopes[j] is None else slopes[j] + slope
        jacobian, sizes = np.zeros((count, self.size)), np.zeros(count)
        for k, entries in self._leaves:
            jacobian[:, entries] = 0.0 if slopes[k] is None else slopes[k]
        for slope, value in zip(slopes, values):
            if slope is not None:
                terms = np.abs((_with_infinities(slope) if self._is_steep else slope) * value)
                sizes = np.maximum(sizes, terms.sum(axis=1, where=np.isfinite(terms)))
        return _with_infinities(jacobian) if self._is_steep else jacobian, sizes

    def lift(
        self,
        points: Array,
        recourse: Mapping[Recourse, cp.Expression],
        reference: Callable[[], Array | None] = lambda: None,
        definitions: list[cp.Constraint] | None = None,
    ) -> list[Operand]:
        """Return the roots at all points, in CVXPY.

        `recourse` holds the stacked variable for each `Recourse`. `reference` gives an x
        at which to measure the arguments of rules that need them near 1. If there is a list of
        `definitions`, a long sum that all points share gets a variable, defined in that list.
        """
        bound, count = self.bind(points), len(points)
        sampled = cache(partial(self._sample, bound, count, reference))

        def magnitude(k: int) -> float:
            size = float(np.sqrt(np.mean(np.square(sampled()[k])))) if sampled() else 1.0
            return size if 0 < size < np.inf and not 0.1 < size < 10 else 1.0

        @cache
        def named(k: int) -> Operand:
            shared = operands[k].shared
            if definitions is None or shared is None:
                return operands[k]
            return replace(operands[k], shared=_named_if_long(shared, definitions))

        def lifted(k: int) -> Operand:
            node, size = self.nodes[k], partial(magnitude, k)
            if not node.decided:
                return Operand(count, data=bound[k], magnitude=size)
            if node.rule is None and node.random:
                return Operand(count, varying=recourse[node.expression], magnitude=size)
            if node.rule is None or not node.random:
                args = [operands[j] for j in node.inputs]
                shared = _lift_shared(node, args, rewritten.isdisjoint(node.inputs))
                if shared is not None:
                    rewritten.add(k)
                shared = trees.flat(node.expression) if shared is None else shared
                return Operand(count, shared=shared, magnitude=size)
            args = [named(j) for j in node.inputs]
            alone = partial(_lift_at_one_point, node.rule, args)
            return Operand(count, varying=_lift(node.rule, args), magnitude=size, alone=alone)

        operands: list[Operand] = []
        rewritten: set[int] = set()
        for k in range(len(self.nodes)):
            operands.append(lifted(k))
        return [operands[k] for k in self.roots]

    def _sample(self, bound: Values, count: int, reference: Callable[[], Array | None]) -> Values:
        """Return every node's value at a few points, or nothing if there is no reference."""
        x = reference()
        if x is None:
            return []
        few = self.rows(bound, slice(None, None, max(1, count // 32)))
        for k, node in enumerate(self.nodes):
            if isinstance(node.expression, Recourse):
                few[k] = np.zeros((1, node.expression.size))
        with np.errstate(all="ignore"):
            try:
                return self.forward(few, x)
            except OUTSIDE_A_DOMAIN:
                return []


def _with_infinities(slopes: Array) -> Array:
    """Return slopes that are infinite wherever a rule's `STEEP` has reached them."""
    return np.where(np.abs(slopes) > STEEP**0.75, np.copysign(np.inf, slopes), slopes)


def _lift(rule: Rule, args: list[Operand]) -> cp.Expression:
    """Return an atom at the points of its arguments: by its rule, or else one point at a time."""
    if (result := rule.lift(*args)) is not None:
        return result
    _report_slow(rule.atom)
    slow, known = PerPoint(rule.atom), dict(zip(rule.inputs, args))
    return slow.lift(*[known.get(a) or _fixed(a, args[0].n_points) for a in slow.inputs])


def _lift_at_one_point(rule: Rule, args: list[Operand], point: int) -> cp.Expression:
    return _lift(rule, [arg.only_at(point) for arg in args])


def _lift_shared(node: Node, args: list[Operand], inputs_as_written: bool) -> cp.Expression | None:
    """Return a better form of a node that is the same at all points, or None to keep it."""
    # broadcast_to would send CVXPY to its slower backend.
    improved = node.rule and (node.rule.rescales or trees.kind(node.expression) == "broadcast_to")
    if node.rule is None or not node.rule.vectorised or (inputs_as_written and not improved):
        return None
    return node.rule.lift(*[replace(arg, n_points=1) for arg in args])


def _named_if_long(shared: cp.Expression, definitions: list[cp.Constraint]) -> cp.Expression:
    """Return a new variable for a long sum, and add its definition to the list.

    Copied into the row of each point, a long sum would make the solver's factors dense.
    """
    if _terms(shared) < LONG_SUM * shared.size or not shared.is_dcp():
        return shared
    sign = {"nonneg": shared.is_nonneg(), "nonpos": shared.is_nonpos() and not shared.is_nonneg()}
    name = cp.Variable(shared.shape, **sign)
    if shared.is_affine():
        definitions.append(name == shared)
    else:  # by the DCP rules, the cost gains nothing from slack here
        definitions.append(name >= shared if shared.is_convex() else name <= shared)
    return name


def _terms(node: cp.Expression) -> int:
    """Return about how many entries of variables a node adds up."""
    if trees.kind(node) in ("index", "special_index"):
        return _terms(node.args[0]) * node.size // node.args[0].size
    return sum(map(_terms, node.args)) if node.args else node.size * isinstance(node, cp.Variable)


def _fixed(expression: cp.Expression, count: int) -> Operand:
    return Operand(count, data=trees.dense(expression.value).reshape(1, -1))


def _report_slow(atom: cp.Expression) -> None:
    if id(atom) not in _reported_slow:
        _reported_slow[id(atom)] = atom
        warn(
            f"{shorten(atom, 80)} has no vectorised rule, so it is handled one point at a time. "
            "The result is right but slow; fewer n_points will speed it up."
        )
