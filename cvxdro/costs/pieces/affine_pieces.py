"""Turn a cost into `Pieces`: matrices that give every piece's value and slopes at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import mul
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.costs.pieces.maxima import (
    Block,
    Entry,
    MaximaReader,
    NotPiecewise,
    Piece,
    Sum,
    expanded,
    loss_kind,
)
from cvxdro.costs.pieces.slopes import SlopeReader, Slopes, Weighted, total
from cvxdro.costs.pieces.stacking import from_rows, summed
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import Loss, Pieces, picking

# Expressions and points in; for each expression a stacked vector out, of numbers or in CVXPY.
Evaluate = Callable[[Sequence[cp.Expression], Array], list[Any]]


@dataclass(frozen=True, eq=False)
class Structure:
    """A cost's pieces, before any outcome or decision is put in."""

    values: Weighted
    slopes: Slopes
    block: Array
    owner: Array
    moving: Array
    by_present_signs: bool  # whether it holds only while the parameters keep their values
    smooth: bool
    loss: Loss | None = None  # with an expression for its weight, and `Weighted` for its rest

    @property
    def nonlinear_factor(self) -> cp.Expression | None:
        """A factor of the outcome that is not affine in the variables."""
        return next((f for _, f in self.slopes.factors if not f.is_affine()), None)

    def pieces(self, anchors: Array, evaluate: Evaluate) -> Pieces:
        slopes, group, leaders = self.slopes, np.zeros(len(anchors), dtype=int), anchors[:1]
        if trees.find(RandomVariable, *(factor for _, factor in slopes.factors)):
            fixed = anchors.reshape(len(anchors), -1)[:, ~self.moving]
            _, first, group = np.unique(fixed, axis=0, return_index=True, return_inverse=True)
            leaders = anchors[first]
        steepness = _added(slopes.factors, leaders, evaluate, slopes.constant.repeat(len(leaders)))
        values, loss = _added(self.values, anchors, evaluate, 0.0), self.loss
        if loss:
            weight = evaluate([loss.weight], anchors[:1])[0][0]
            rest = _added(loss.rest, anchors, evaluate, np.zeros(len(anchors)))
            loss = loss._replace(weight=weight, rest=rest)
        places = slopes.rows, slopes.columns, self.block, self.owner, group.ravel()
        decided = np.zeros(len(slopes.rows), dtype=bool)
        for matrix, factor in slopes.factors:
            decided |= (np.diff(matrix.indptr) > 0) & bool(factor.variables())
        return Pieces(values, steepness, *places, loss, self.smooth, decided)


def _added(terms: Weighted, points: Array, evaluate: Evaluate, start: Any) -> Any:
    stacked = evaluate([factor for _, factor in terms], points)
    return summed(zip((matrix for matrix, _ in terms), stacked), len(points), start)


def structure_of(
    cost: cp.Expression, moving: Array, *, separable: bool, smooth: str | None = None
) -> Structure:
    """Return the pieces of every entry of the cost, or raise `NotPiecewise`.

    If `separable`, maxima in different columns stay apart. `smooth` is as in `MaximaReader`.
    """
    reader = MaximaReader(SlopeReader(moving), smooth)
    zero = cp.Constant(0.0)
    sums = [reader.read(cost, k, 1.0) or reader.read(zero, 0, 1.0) for k in range(cost.size)]
    if smooth == "score" and any(not entry.gives_slopes for entry in _entries(sums)):
        return _score_structure(reader, sums[0], moving)
    return _structure(reader, sums, moving, separable)


def _entries(sums: Sequence[Sum]) -> list[Entry]:
    pieces = (piece for blocks in sums for block in blocks for piece in block)
    return list(dict.fromkeys(entry for piece in pieces for _, entry in piece.terms))


class _Sources:
    """Entries of the same expressions are taken from one vector."""

    def __init__(self, reader: MaximaReader, entries: Sequence[Entry]) -> None:
        groups: dict[tuple[Any, ...], list[Entry]] = {}
        for entry in entries:
            key = entry.node, entry.gives_slopes, *(node for node, _ in entry.factors)
            groups.setdefault(key, []).append(entry)
        self.vectors: list[cp.Expression] = []
        self.slopes: list[Slopes | None] = []
        self.place: dict[Entry, tuple[int, int]] = {}
        for (node, gives_slopes, *factors), members in groups.items():
            vector, rows = reader.nodes[node], [entry.place for entry in members]
            if factors:
                indices = np.array([[e.place, *(k for _, k in e.factors)] for e in members]).T
                nodes = [trees.flat(reader.nodes[each]) for each in (node, *factors)]
                vector = reduce(
                    cp.multiply, [picking(k, n.size) @ n for k, n in zip(indices, nodes)]
                )
                rows = list(range(len(members)))
            self.place |= {entry: (len(self.vectors), row) for entry, row in zip(members, rows)}
            self.vectors.append(vector)
            self.slopes.append(reader.slopes(vector) if gives_slopes else None)

    def columns(self, block: Block) -> list[int]:
        found: set[int] = set()
        for entry in _entries([[block]]):
            source, row = self.place[entry]
            if (slopes := self.slopes[source]) is not None:
                found.update(slopes.columns[slice(*np.searchsorted(slopes.rows, [row, row + 1]))])
        return sorted(found)

    def matrices(self, pieces: Block, role: str) -> list[tuple[sp.csr_array, int]]:
        found: dict[int, list[tuple[float, int, int]]] = {}
        for row, piece in enumerate(pieces):
            for weight, entry in piece.terms:
                if getattr(entry, role):
                    source, column = self.place[entry]
                    found.setdefault(source, []).append((weight, row, column))
        matrices = []
        for source, triples in found.items():
            weights, rows, columns = map(np.array, zip(*triples))
            matrix = from_rows(weights, rows, columns, (len(pieces), self.vectors[source].size))
            matrix.sum_duplicates()
            matrices.append((matrix, source))
        return matrices

    def values(self, pieces: Block) -> Weighted:
        return [(matrix, self.vectors[k]) for matrix, k in self.matrices(pieces, "gives_value")]


def _structure(reader: MaximaReader, sums: list[Sum], moving: Array, separable: bool) -> Structure:
    sources = _Sources(reader, _entries(sums))
    blocks: list[Block] = []
    owners: list[int] = []
    takers: dict[tuple[int, int], int] = {}
    for owner, summands in enumerate(sums):
        groups = _by_column(sources, [b for b in summands if len(b) > 1]) if separable else []
        if len(groups) < 2:
            blocks.append(expanded(summands))
        else:
            # What is affine is one more block. It hands each slope to the block with that column.
            affine = len(blocks) + len(groups)
            for group, columns in groups:
                takers |= {(affine, column): len(blocks) for column in columns}
                blocks.append(expanded(group))
            blocks.append(expanded(b for b in summands if len(b) == 1))
        owners += [owner] * (len(blocks) - len(owners))

    pieces, sizes = [piece for block in blocks for piece in block], np.array([*map(len, blocks)])
    block = np.repeat(np.arange(len(blocks)), sizes)
    found = [(sources.slopes[k], matrix) for matrix, k in sources.matrices(pieces, "gives_slopes")]
    slopes = total([each.mapped(matrix) for each, matrix in found if each and each.rows.size])
    if takers:
        starts, links = np.cumsum(sizes) - sizes, []
        for source, (row, column) in enumerate(zip(slopes.rows, slopes.columns)):
            taker = takers.get((block[row], column))
            rows = [row] if taker is None else range(starts[taker], starts[taker] + sizes[taker])
            links += [(each, source) for each in rows]
        slopes = slopes.moved(*np.array(links).T, np.ones(len(links)))  # type: ignore[call-arg]
    traits = moving, reader.by_present_signs, any(not entry.gives_value for entry in sources.place)
    return Structure(sources.values(pieces), slopes, block, np.array(owners), *traits)


def _by_column(sources: _Sources, blocks: Sum) -> list[tuple[Sum, list[int]]]:
    """Return the blocks in groups, no two of which share a column."""
    joined = trees.disjoint_sets(range(len(blocks)))
    first: dict[int, int] = {}
    for index, block in enumerate(blocks):
        for column in sources.columns(block):
            joined.merge(index, first.setdefault(column, index))
    groups: dict[int, tuple[Sum, list[int]]] = {}
    for index, block in enumerate(blocks):
        groups.setdefault(joined[index], ([], []))[0].append(block)
    for column, index in first.items():
        groups[joined[index]][1].append(column)
    return list(groups.values())


def _score_structure(reader: MaximaReader, blocks: Sum, moving: Array) -> Structure:
    """Return the structure of a cost that is one smooth loss, beside terms that do not move."""
    pieces = expanded(blocks)
    terms = [term for piece in pieces for term in piece.terms]
    weight, entry = next(term for term in terms if not term[1].gives_slopes)
    atom, rest = reader.nodes[entry.node], Piece([term for term in terms if term[1].gives_slopes])
    sources = _Sources(reader, [each for _, each in rest.terms])
    factors = [trees.flat(reader.nodes[node])[k] for node, k in entry.factors]
    fixed = not trees.find((cp.Variable, RandomVariable), *factors, *trees.hidden(atom))
    if len(pieces) > 1 or len(rest.terms) != len(terms) - 1 or sources.columns([rest]) or not fixed:
        raise NotPiecewise(
            f"{trees.as_written(atom)} is not the only part of it that the outcome changes"
        )
    kind = loss_kind(atom) or ""
    functions = {"square": cp.square, "logistic": cp.logistic, "exp": cp.exp}
    function = partial(cp.huber, M=atom.M) if kind == "huber" else functions[kind]
    if trees.kind(atom) == "quad_over_lin":
        weight /= float(atom.args[1].value)
    size = reduce(mul, factors, cp.Constant(weight))
    loss = Loss(function, kind, kind in ("square", "huber"), size, sources.values([rest]))
    score = reader.read(atom.args[0], entry.place, 1.0)
    return replace(_structure(reader, [score], moving, False), loss=loss)
