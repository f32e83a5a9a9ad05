"""Read one entry of an expression as a sum of maxima of entries that are affine in the outcome."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import cvxpy as cp

from cvxdro.costs.pieces.slopes import SlopeReader, is_number, other_factor
from cvxdro.costs.rules.linear import Add, Linear, Negate
from cvxdro.costs.rules.products import Divide, Product
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array

MAX_PIECES = 256


class NotPiecewise(Exception):
    """Carries the reason, which names the part of the cost."""


class Entry(NamedTuple):
    """One entry of an expression, times one entry of each of some factors.

    A smooth loss gives a piece its value, and its score gives the slopes.
    """

    node: int  # its key in `MaximaReader.nodes`: comparing expressions would make constraints
    place: int
    factors: tuple[tuple[int, int], ...] = ()
    gives_value: bool = True
    gives_slopes: bool = True


class Piece(NamedTuple):
    """A weighted sum. `choices` has the argument that it took from each maximum on the way."""

    terms: list[tuple[float, Entry]]
    choices: Mapping[Hashable, int] = {}


Block = list[Piece]  # a maximum
Sum = list[Block]


def loss_kind(node: cp.Expression) -> str | None:
    """Return the name of a smooth convex loss that some set takes, or None for any other atom."""
    name = trees.kind(node)
    if name == "power" and is_number(node.p) and node.p.value == 2:
        return "square"
    if name == "quad_over_lin" and node.args[0].size == 1 and is_number(node.args[1]):
        return "square"
    return name if name in ("logistic", "huber", "exp") else None


class MaximaReader:
    """`smooth` says what becomes of a smooth loss.

    None refuses it. "asymptotes" gives its own value to pieces with its slopes far out. "score"
    leaves it as one entry.
    """

    def __init__(self, slopes: SlopeReader, smooth: str | None) -> None:
        self.slopes, self._smooth = slopes, smooth
        self.nodes: dict[int, cp.Expression] = {}
        self.by_present_signs = False
        self._factors: dict[Any, tuple[cp.Expression, Array | None]] = {}

    def _entry(self, node: cp.Expression, index: int, **role: Any) -> Entry:
        self.nodes[id(node)] = node
        return Entry(id(node), int(index), **role)

    def read(self, node: cp.Expression, index: int, weight: float) -> Sum:
        """Return `weight` times one entry of a node, as a sum of maxima."""
        if self.slopes(node) is not None:
            return [[Piece([(weight, self._entry(node, index))])]]
        rule, name = self.slopes.rule(node), trees.kind(node)
        if isinstance(rule, Add | Negate):
            weight = weight if isinstance(rule, Add) else -weight
            return [block for arg in rule.inputs for block in self.read(arg, index, weight)]
        if isinstance(rule, Linear):
            found = []
            for matrix, arg in zip(rule.matrices, rule.inputs):
                row = slice(*matrix.indptr[index : index + 2])
                for factor, k in zip(matrix.data[row], matrix.indices[row]):
                    found += self.read(arg, k, weight * factor) if factor else []
            return found
        if isinstance(rule, Product):
            return self._product(rule, index, weight)
        if name in ("maximum", "minimum", "max", "min", "abs", "norm_inf", "norm1"):
            if (weight > 0) == (name in ("minimum", "min")):
                raise NotPiecewise(f"{trees.as_written(node)} enters it concavely")
            return self._extremum(rule, name, index, weight)
        return self._smooth_loss(rule, index, weight)

    def _extremum(self, rule: Any, name: str, index: int, weight: float) -> Sum:
        indices = rule.groups[index] if hasattr(rule, "groups") else [index]
        both = name in ("abs", "norm_inf", "norm1") and not rule.inputs[0].is_nonneg()
        entries, signs = [(arg, k) for arg in rule.inputs for k in indices], (1, -1)[: 1 + both]

        def largest(among: list[tuple[cp.Expression, int]], key: Hashable) -> Block:
            found: Block = []
            for choice, ((arg, k), sign) in enumerate(product(among, signs)):
                pieces = expanded(self.read(arg, k, sign * weight))
                found += [Piece(terms, {**choices, key: choice}) for terms, choices in pieces]
                _check_count(len(found))
            return found

        key = id(rule.atom), int(index)
        if name == "norm1":
            return [largest([entry], (*key, k)) for k, entry in enumerate(entries)]
        return [largest(entries, key)]

    def _product(self, rule: Any, index: int, weight: float) -> Sum:
        side = self.slopes.moving_side(rule)
        if side is None:
            fault = "multiplies by the outcome more than once"
            fault = "divides by the outcome" if isinstance(rule, Divide) else fault
            raise NotPiecewise(f"{trees.as_written(rule.atom)} {fault}")
        if rule not in self._factors:
            factor = other_factor(rule, side)
            plain = not trees.find((cp.Variable, RandomVariable), factor)
            signed = not is_number(factor) and (factor.is_nonneg() or factor.is_nonpos())
            valued = plain and not signed and factor.value is not None
            known = trees.dense(factor.value).ravel() if valued else None
            self._factors[rule] = factor, known
        (factor, known), found = self._factors[rule], []
        if known is None and not (factor.is_nonneg() or factor.is_nonpos()):
            raise NotPiecewise(
                f"the sign of the factor {trees.as_written(factor, 40)} in "
                f"{trees.as_written(rule.atom)} is unknown (make it a variable with nonneg=True)"
            )
        self.by_present_signs |= known is not None and not is_number(factor)
        for term in rule.terms_of(index):
            k, j = rule.terms[1 + side][term], rule.terms[2 - side][term]
            if known is not None:
                found += self.read(rule.inputs[side], k, weight * known[j]) if known[j] else []
            else:
                sign = 1 if factor.is_nonneg() else -1
                blocks = self.read(rule.inputs[side], k, sign * weight)
                found += [[self._times(p, sign, factor, j) for p in block] for block in blocks]
        return found

    def _times(self, piece: Piece, number: float, factor: cp.Expression, index: int) -> Piece:
        more = self._entry(factor, index)[:2]
        terms = [(number * w, e._replace(factors=(*e.factors, more))) for w, e in piece.terms]
        return piece._replace(terms=terms)

    def _smooth_loss(self, rule: Any, index: int, weight: float) -> Sum:
        node, name = rule.atom, loss_kind(rule.atom) or trees.kind(rule.atom)
        scored = node.args and weight > 0 and self.slopes(node.args[0]) is not None
        if scored and not any(map(self.slopes.moves, trees.hidden(node))):
            value = weight, self._entry(node, index, gives_slopes=False)
            if self._smooth == "score" and loss_kind(node):
                return [[Piece([value])]]
            if self._smooth == "asymptotes" and name in ("logistic", "huber", "log_sum_exp"):
                far = self._asymptotes(rule, name, index, weight)
                return [[Piece([value, *each.terms]) for each in far]]
        raise NotPiecewise(
            f"{trees.as_written(node)} is not built from affine terms, maximum and abs"
        )

    def _asymptotes(self, rule: Any, name: str, index: int, weight: float) -> list[Piece]:
        indices = rule.groups[index] if name == "log_sum_exp" else [index]
        scores = [self._entry(rule.inputs[0], k, gives_value=False) for k in indices]
        rising = [Piece([(weight, score)]) for score in scores]
        if name == "huber":
            return [self._times(rising[0], slope, rule.atom.M, 0) for slope in (2, -2)]
        return [*rising, Piece([])] if name == "logistic" else rising


def expanded(blocks: Iterable[Block]) -> Block:
    """Return a sum of maxima as one maximum, over every choice of one piece from each.

    A maximum that occurs several times, as in a recursion, takes the same argument each time.
    """
    listed = list(blocks)
    uses = Counter(key for block in listed for key in {k for p in block for k in p.choices})
    apart = [all(uses[key] == 1 for p in block for key in p.choices) for block in listed]
    _check_count(prod(len(block) for block, is_apart in zip(listed, apart) if is_apart))
    ways: list[tuple[Any, dict[Hashable, int]]] = [((), {})]
    for block in listed:
        ways = [
            ((*taken, piece), {**choices, **piece.choices} if piece.choices else choices)
            for taken, choices in ways
            for piece in block
            if all(choices.get(key, choice) == choice for key, choice in piece.choices.items())
        ]
        _check_count(len(ways))
    return [Piece([term for p in taken for term in p.terms], choices) for taken, choices in ways]


def _check_count(count: int) -> None:
    if count > MAX_PIECES:
        size = f"{count:,}" if count < 1e12 else "over a trillion"
        raise NotPiecewise(
            f"it expands to {size} pieces or more, and the limit is {MAX_PIECES} (a maximum that "
            "is built once and used again adds none)"
        )
