"""A cost in several random variables, of which only the marginal distributions are restricted.

Write it as f = max_k (c_k + Σ_j g_kj(ξ_j)). Then, as Meilijson and Nadas (1979) showed,

    sup E f  =  min over d of  max_k (c_k − Σ_j d_kj)  +  Σ_j sup E max_k (g_kj + d_kj).

Pieces that have the same g_kj share one d, so an activity of a project needs only one.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs.pieces.maxima import Block, Entry, MaximaReader, NotPiecewise, expanded
from cvxdro.costs.pieces.slopes import FLAT, SlopeReader, Slopes, is_number
from cvxdro.errors import ModelError
from cvxdro.expressions import splitting, trees
from cvxdro.expressions.leaves import RandomVariable

Owner = RandomVariable | None  # of a summand; None if it has no outcome
Weights = frozenset[tuple[Entry, float]]  # stands for the sum of each weight times its entry


def separated(loss: cp.Expression) -> tuple[dict[Owner, cp.Expression], list[cp.Variable]]:
    """Return a cost for each random variable and one that has none, and the multipliers d."""
    reader = _Reader()
    try:
        groups = [expanded(blocks) for blocks in reader.groups(reader.maxima.read(loss, 0, 1.0))]
    except NotPiecewise as reason:
        raise ModelError(
            f'With dependence="any", the cost must expand to one maximum of sums, whose summands '
            f"have one random variable each, but {reason}. If they were recorded together, use "
            "one vector variable for the joint samples. A cost of their sum can take a set on that."
        ) from None
    summands: dict[Owner, list[cp.Expression]] = {}
    multipliers: list[cp.Variable] = []
    for pieces in groups:
        costs, more = _of_a_maximum(pieces, reader)
        multipliers += more
        for owner, cost in costs:
            summands.setdefault(owner, []).append(cost)
    return {owner: reduce(add, costs) for owner, costs in summands.items()}, multipliers


def _of_a_maximum(
    pieces: Block, reader: "_Reader"
) -> tuple[list[tuple[Owner, cp.Expression]], list[cp.Variable]]:
    """Return the summands of the formula above for one maximum, each with its owner."""
    shares = [reader.by_owner(piece.terms) for piece in pieces]
    costs, multipliers, paid = [], [], []
    for owner in dict.fromkeys(owner for share in shares for owner in share):
        own = [share.get(owner, frozenset()) for share in shares]
        distinct = list(dict.fromkeys(own))
        sums = [reader.total(weights, owner) for weights in distinct]
        choice = [*map(distinct.index, own)]  # which of them each piece has
        if len(distinct) == 1:  # it is in every piece alike
            costs.append((owner, sums[0]))
        elif owner is None:
            paid.append(cp.hstack(sums)[choice])
        else:
            d = cp.Variable(len(distinct) - 1, name="d")  # a shift of all changes nothing
            costs.append((owner, cp.maximum(sums[0], *(g + d[k] for k, g in enumerate(sums[1:])))))
            paid.append(-cp.hstack([np.zeros(1), d])[choice])
            multipliers.append(d)
    return costs + ([(None, cp.max(reduce(add, paid)))] if paid else []), multipliers


class _Leaves(SlopeReader):
    """Makes a `MaximaReader` stop at whatever has one random variable, in any shape."""

    def __init__(self) -> None:
        super().__init__(np.zeros(0))

    def moves(self, node: cp.Expression) -> bool:
        return bool(trees.find(RandomVariable, node))

    def _read(self, node: cp.Expression) -> Slopes | None:
        if len(trees.find(RandomVariable, node)) < 2:
            return FLAT
        # A factor of unknown sign cannot enter a maximum, but it can multiply a plain sum.
        if trees.kind(node) not in splitting.PRODUCTS or any(map(is_number, node.args)):
            return None
        try:
            splitting.by_owner(node)
        except splitting.Inseparable:
            return None
        return FLAT


class _Reader:
    """Splits each entry that a `MaximaReader` finds by random variable, once."""

    def __init__(self) -> None:
        self.maxima = MaximaReader(_Leaves(), smooth=None)
        self._summands: dict[Entry, dict[Owner, cp.Expression]] = {}

    def _of(self, entry: Entry) -> dict[Owner, cp.Expression]:
        if entry not in self._summands:
            nodes = [(self.maxima.nodes[key], k) for key, k in [entry[:2], *entry.factors]]
            factors = [trees.flat(node)[k] if node.shape else node for node, k in nodes]
            self._summands[entry] = splitting.by_owner(reduce(cp.multiply, factors))
        return self._summands[entry]

    def by_owner(self, terms: Sequence[tuple[float, Entry]]) -> dict[Owner, Weights]:
        found: dict[Owner, dict[Entry, float]] = {}
        for weight, entry in terms:
            for owner in self._of(entry):
                weights = found.setdefault(owner, {})
                weights[entry] = weights.get(entry, 0.0) + float(weight)
        return {owner: frozenset(weights.items()) for owner, weights in found.items()}

    def total(self, weights: Weights, owner: Owner) -> cp.Expression:
        order = {entry: place for place, entry in enumerate(self._summands)}
        terms = [
            self._of(entry)[owner] if weight == 1 else weight * self._of(entry)[owner]
            for entry, weight in sorted(weights, key=lambda pair: order[pair[0]])
        ]
        return reduce(add, terms) if terms else cp.Constant(0.0)

    def groups(self, blocks: Sequence[Block]) -> list[list[Block]]:
        """Return the maxima in groups that share no random variable, and the plain summands."""
        maxima = [block for block in blocks if len(block) > 1]
        joined = trees.disjoint_sets(range(len(maxima)))
        first: dict[Any, int] = {}
        for index, block in enumerate(maxima):
            entries = {entry for piece in block for _, entry in piece.terms}
            for owner in {owner for entry in entries for owner in self._of(entry)} - {None}:
                joined.merge(index, first.setdefault(owner, index))
        return [[maxima[k] for k in sorted(group)] for group in joined.subsets()] + [
            [block for block in blocks if len(block) == 1]
        ]
