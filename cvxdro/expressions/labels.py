"""Put every labelled operand of a cost in the order of the outcome's columns, at any depth.

Only constants are reordered. So a plain variable is always in the order of the columns that it
meets.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.errors import DataError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.axes import AxisGraph
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import columns

Names = tuple[Hashable, ...]


class Operand(NamedTuple):
    """One labelled axis of a leaf that came from a series or a frame."""

    leaf: cp.Expression
    dimension: int
    axis: int
    labels: Names
    implied: bool  # the rows of a square frame, taken to be in the order of its columns


class Order(NamedTuple):
    """Labels that an axis is known to have."""

    labels: Names
    of_outcome: bool  # whether they come from a random variable, and not from another operand
    binding: bool  # whether other labels are an error: they are the columns, or some of them


def aligned(roots: Sequence[Any]) -> list[Any]:
    """Return the expressions and constraints with their labelled constants reordered."""
    swaps: dict[cp.Expression, cp.Expression] = {}
    for operand, order in _mismatches(roots, strict=True):
        if not isinstance(operand.leaf, cp.Constant):
            raise _wrong_order(operand, order)
        old = swaps.get(operand.leaf, operand.leaf)
        places = columns.positions_in(operand.labels, order.labels, "The other operand")
        new = swaps[operand.leaf] = cp.Constant(np.take(old.value, places or [], operand.dimension))
        axis_labels = list(cvxpy_internals.labels_of(old))
        axis_labels[operand.dimension] = order.labels
        cvxpy_internals.set_labels(new, tuple(axis_labels))
    return [trees.substitute(root, swaps) for root in roots] if swaps else list(roots)


def require_aligned(roots: Sequence[Any]) -> None:
    """Refuse an operand that has the outcome's labels in another order.

    This is for a whole problem. Outside its terms CVXPY evaluates what was written, by position.
    """
    for operand, order in _mismatches(roots, strict=False):
        if order.of_outcome:
            raise _wrong_order(operand, order)


def orders_of(variable: cp.Variable, roots: Sequence[Any]) -> list[Names]:
    """Return the labels that a vector's entries meet in the expressions, in the vector's order."""
    graph = AxisGraph(roots)
    if variable not in graph.layouts or variable.ndim != 1:
        return []
    named = _named(list(graph.layouts))
    operands = [each for leaf in graph.layouts for each in _operands(leaf, graph)]
    known = _orders(graph, named, operands).get(graph.root(graph.layouts[variable].axes[0]), [])
    return list(dict.fromkeys(order.labels for order in known))


def _named(nodes: Sequence[Any]) -> list[RandomVariable]:
    return [n for n in nodes if isinstance(n, RandomVariable) and n.ndim == 1 and _columns(n)]


def _mismatches(roots: Sequence[Any], strict: bool) -> list[tuple[Operand, Order]]:
    """Return each operand that is out of order, with the order that it needs.

    If `strict`, labels that are not the outcome's at all are refused.
    """
    nodes = list(trees.walk(roots))
    named = _named(nodes)
    labelled = [node for node in nodes if any(cvxpy_internals.labels_of(node))]
    if not labelled and len(named) < 2:
        return []
    graph = AxisGraph(roots)
    operands = [
        each for leaf in labelled if leaf in graph.layouts for each in _operands(leaf, graph)
    ]
    orders = _orders(graph, [random for random in named if random in graph.layouts], operands)
    if strict:
        _refuse_beside_unnamed_columns(graph, nodes, operands)
    beside_outcomes = {graph.root(axis) for axis in graph.of_outcomes}

    found = []
    for operand in operands:
        known = orders.get(operand.axis, [])
        if operand.implied:
            known = [order for order in known if order.of_outcome]
        elif strict and operand.axis in beside_outcomes and not any(o.of_outcome for o in known):
            _refuse_if_untraced(operand, named)
        order = _matching(operand, known, strict and not operand.implied)
        if order is not None and order.labels != operand.labels:
            found.append((operand, order))
    return found


def _refuse_beside_unnamed_columns(
    graph: AxisGraph, nodes: Sequence[Any], operands: Sequence[Operand]
) -> None:
    """Refuse labels that meet the columns of a user's own set, which has not kept their names."""
    for random in (each for each in nodes if isinstance(each, RandomVariable)):
        if random.ambiguity.has_lost_its_labels and random in graph.layouts:
            axes = {graph.root(axis) for axis in graph.layouts[random].axes}
            for operand in (each for each in operands if each.axis in axes):
                if operand.labels != tuple(range(len(operand.labels))):
                    raise DataError(
                        f"An operand has the labels {shorten(list(operand.labels), 60)}, but "
                        f"{type(random.base_set).__name__} declares no columns to match them with. "
                        "Set self.columns there to their names, or pass the operand's .to_numpy()."
                    )


def _columns(random: RandomVariable) -> Names:
    return random.ambiguity.data.columns or ()


def _operands(leaf: cp.Expression, graph: AxisGraph) -> list[Operand]:
    labels, found = cvxpy_internals.labels_of(leaf), []
    for dimension, (names, axis) in enumerate(zip(labels, graph.layouts[leaf].axes)):
        across = labels[-1] if dimension == 0 and leaf.shape == (leaf.shape[0],) * 2 else None
        implied = bool(across and (names is None or columns.only_numbered(names, across)))
        names = across if implied else names
        if names and len(names) > 1:
            found.append(Operand(leaf, dimension, graph.root(axis), names, implied))
    return found


def _orders(
    graph: AxisGraph, named: list[RandomVariable], operands: list[Operand]
) -> dict[int, list[Order]]:
    """Return the labels that each axis has: the outcome's, or else its first operand's."""
    orders: dict[int, list[Order]] = {}
    for random in named:
        known = orders.setdefault(graph.root(graph.layouts[random].axes[0]), [])
        for other in known:
            if other.labels != _columns(random) and set(other.labels) == set(_columns(random)):
                raise DataError(
                    f"{random.name()} has the columns {shorten(list(_columns(random)), 60)}, and "
                    "meets a random variable that has them in another order. Build both sets from "
                    "frames with one order of columns."
                )
        known.append(Order(_columns(random), of_outcome=True, binding=True))

    waiting = dict(graph.picked)

    def follow_picks() -> None:
        while ready := [
            a for a, picks in waiting.items() if all(graph.root(p.axis) in orders for p in picks)
        ]:
            for axis in ready:
                places = waiting.pop(axis)
                sources = [orders[graph.root(place.axis)][0] for place in places]
                labels = tuple(source.labels[p.position] for source, p in zip(sources, places))
                of_outcome = all(source.of_outcome for source in sources)
                order = Order(_inner_levels(labels), of_outcome, binding=False)
                orders.setdefault(graph.root(axis), []).extend(
                    [order, order._replace(labels=labels)]
                )

    follow_picks()
    # A frame that has the columns on both axes hands them on, as in matrix @ outcome.
    for operand in (each for each in operands if not each.implied):
        for across in (each for each in operands if each.leaf is operand.leaf):
            same = [o for o in orders.get(across.axis, []) if set(o.labels) == set(operand.labels)]
            if same and operand.axis not in orders:
                orders[operand.axis] = same[:1]
    # A variable's bounds cannot be reordered, so they lead.
    for operand in sorted(operands, key=lambda each: isinstance(each.leaf, cp.Constant)):
        numbered = operand.labels == tuple(range(len(operand.labels)))
        if operand.axis not in orders and not operand.implied and not numbered:
            orders[operand.axis] = [Order(operand.labels, of_outcome=False, binding=False)]
    follow_picks()
    return orders


def _inner_levels(labels: Names) -> Names:
    """Return MultiIndex labels without an outer level that they all share."""
    tuples = [label for label in labels if isinstance(label, tuple) and len(label) > 1]
    if len(tuples) < len(labels) or len({label[0] for label in tuples}) > 1:
        return labels
    return tuple(label[1] if len(label) == 2 else label[1:] for label in tuples)


def _matching(operand: Operand, known: list[Order], strict: bool) -> Order | None:
    """Return the order of the operand's own labels, or None if it goes by position."""
    labels = set(operand.labels)
    same = {order.labels: order for order in known if set(order.labels) == labels}
    if len(same) > 1:
        raise DataError(
            f"An operand with the labels {shorten(list(operand.labels), 60)} meets them in two "
            "orders. Pass it as .to_numpy(), in the order that you mean."
        )
    if same:
        return next(iter(same.values()))
    for order in known if strict else ():
        if order.binding or not labels.isdisjoint(order.labels):
            columns.positions_in(operand.labels, order.labels, "The other operand")
    return None


def _refuse_if_untraced(operand: Operand, named: list[RandomVariable]) -> None:
    for random in named:
        if set(operand.labels) == set(_columns(random)) and operand.labels != _columns(random):
            raise DataError(
                f"An operand has the columns of {random.name()} in another order, and meets them "
                "after an operation that their labels cannot follow. Put it in their order, as in "
                f"series[{shorten(list(_columns(random)), 60)}]."
            )


def _wrong_order(operand: Operand, order: Order) -> DataError:
    return DataError(
        f"The labels {shorten(list(operand.labels), 60)} are in another order than the columns "
        f"that they meet, {shorten(list(order.labels), 60)}. Only an operand inside a cost is "
        "reordered for you: write this one as series[columns]."
    )
