"""A cost as a sum of maxima of functions that are affine in the outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array


def picking(positions: Array, width: int) -> sp.csr_array:
    """Return the matrix that picks these entries of a vector.

    Its transpose adds entries up by place.
    """
    entries = np.ones(len(positions)), positions, np.arange(len(positions) + 1)
    return sp.csr_array(entries, shape=(len(positions), width))


def runs(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return every pair (k, e) with starts[k] <= e < ends[k], in order."""
    lengths = ends - starts
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (ends - np.cumsum(lengths))[owner]


def spread(rows: Array, copies: int, which: Array | None = None) -> Array:
    """Return where these rows are in a stacked vector that has `copies` of each.

    All, or `which`.
    """
    return (rows[:, None] * copies + (np.arange(copies) if which is None else which)).ravel()


class Loss(NamedTuple):
    """The cost is weight * function(score) + rest, and the one piece is the score."""

    function: Callable[[Any], cp.Expression]
    kind: str
    even: bool  # if not, it rises
    weight: float
    rest: Any  # at each anchor


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each cost is the sum of its blocks, and each block the maximum of its pieces.

    A piece is known by its value at some outcomes, the *anchors*, and by its slopes, of which only
    those that may not be zero are kept. `values` and `slopes` are stacked vectors, of numbers or
    in CVXPY. Slopes may differ between groups of anchors.
    """

    values: Any  # piece p at anchor i is entry p N + i
    slopes: Any  # slope e in group g is entry e G + g
    piece: Array  # of each slope, in rising order
    column: Array  # of each slope
    block: Array  # of each piece, in rising order
    owner: Array  # of each block: which entry of a vector of costs it adds to
    group: Array  # of each anchor
    loss: Loss | None = None
    smooth: bool = False  # whether some are the asymptotes of a smooth loss
    decided: Array | None = None  # of each slope: whether a variable has a say in it

    @property
    def count(self) -> int:
        return len(self.block)

    @property
    def n_groups(self) -> int:
        return int(self.group.max()) + 1

    def by_anchor(self) -> "Pieces":
        """Return the same pieces, with slopes of their own at each anchor."""
        n, entries = len(self.group), np.arange(len(self.piece))
        chosen = picking(spread(entries, self.n_groups, self.group), len(entries) * self.n_groups)
        return replace(self, slopes=chosen @ self.slopes, group=np.arange(n))

    def table(self, width: int) -> Any:
        """Return all slopes as a matrix with a column for each piece. There must be one group."""
        if not self.piece.size:
            return np.zeros((width, self.count))
        entries = picking(self.piece * width + self.column, self.count * width).T @ self.slopes
        if isinstance(entries, np.ndarray):
            return entries.reshape(self.count, width).T
        return cp.reshape(entries, (width, self.count), order="F")

    def costs(self, raised: Array) -> Array:
        """Return the costs, from numbers with a row for each piece."""
        tops = np.maximum.reduceat(raised, np.unique(self.block, return_index=True)[1])
        return picking(self.owner, self.owner.max() + 1).T @ tops

    def below(self, raised: cp.Expression, tops: Any) -> cp.Constraint:
        """Return the constraint that keeps each piece below its block's entries of `tops`."""
        n = len(self.group)
        return picking(spread(self.block, n), len(self.owner) * n) @ tops >= raised

    def under(self, raised: cp.Expression, upper_bound: Any) -> list[cp.Constraint]:
        """Return constraints that keep the costs under a stacked bound, given their pieces'."""
        n, blocks, costs = len(self.group), len(self.owner), self.owner.max() + 1
        if blocks == costs:
            return [self.below(raised, upper_bound)]
        tops = cp.Variable(blocks * n)
        totals = picking(spread(self.owner, n), costs * n).T @ tops
        return [self.below(raised, tops), totals <= upper_bound]
