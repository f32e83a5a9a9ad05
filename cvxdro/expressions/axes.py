"""Work out which axes of an expression's nodes run over the same things.

In `(demand - order) @ prices` all three leaves have one axis, and it is the same one. The entries
of `demand[1:]` are on a new axis, whose positions are known to come from that of `demand`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import Elementwise
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.expressions.splitting import REARRANGEMENTS

ENTRY_BY_ENTRY = ("addexpression", "negexpression", "multiply", "divexpression", "cumsum", "cummax")


class Place(NamedTuple):
    axis: int
    position: int


class Layout(NamedTuple):
    """The axes of one node, as numbers.

    A single entry may have the place that it was taken from.
    """

    axes: tuple[int, ...]
    place: Place | None = None
    random: bool = False  # whether the node holds a random variable


class AxisGraph:
    """The axes of all nodes under some roots.

    Attributes
    ----------
    layouts : dict
        The layout of each node.
    picked : dict
        For an axis whose entries were picked from others, the place of each.
    of_outcomes : list
        The axes of the nodes that hold a random variable.
    """

    def __init__(self, roots: Sequence[Any]) -> None:
        self.layouts: dict[Any, Layout] = {}
        self.picked: dict[int, list[Place]] = {}
        self.of_outcomes: list[int] = []
        self._same = trees.disjoint_sets()
        for root in roots:
            self._visit(root)

    def root(self, axis: int) -> int:
        """Return one number for all the axes that are the same as this one."""
        return self._same[axis]

    def _new_axis(self) -> int:
        self._same.add(len(self._same))
        return len(self._same) - 1

    def _visit(self, node: Any) -> Layout:
        if node not in self.layouts:
            args = [arg for arg in node.args if isinstance(arg, cp.Expression)]
            below = [self._visit(arg) for arg in args]
            axes = tuple(self._new_axis() for _ in node.shape)
            place = (
                self._connect(node, axes, below) if args and len(args) == len(node.args) else None
            )
            random = isinstance(node, RandomVariable) or any(each.random for each in below)
            if random:
                self.of_outcomes += [axis for each in below for axis in each.axes] + list(axes)
            self.layouts[node] = Layout(axes, place, random)
        return self.layouts[node]

    def _connect(self, node: Any, axes: tuple[int, ...], below: list[Layout]) -> Place | None:
        """Join the node's axes with its arguments', and return its place if it is one entry."""
        name = trees.kind(node)
        if name in REARRANGEMENTS:
            return self._rearranged(node, axes, below)
        if name in ENTRY_BY_ENTRY or isinstance(node, Elementwise | cp.Constraint):
            for arg, layout in zip(node.args, below):
                self._join(axes[::-1], node.shape[::-1], layout.axes[::-1], arg.shape[::-1])
            places = {each.place for each in below if each.place}
            return places.pop() if len(places) == 1 else None
        if name == "mulexpression" and all(0 < arg.ndim < 3 for arg in node.args):
            left, right = below[0].axes, below[1].axes
            self._same.merge(left[-1], right[0])
            for result_axis, factor_axis in zip(axes, left[:-1] + right[1:]):
                self._same.merge(result_axis, factor_axis)
        elif name in ("quadform", "matrixfrac"):
            for axis in below[1].axes:
                self._same.merge(axis, below[0].axes[0] if below[0].axes else axis)
        elif getattr(node, "axis", None) is not None and node.args[0].ndim:
            reduced = np.atleast_1d(node.axis) % node.args[0].ndim
            kept = [k for k in range(node.args[0].ndim) if node.keepdims or k not in reduced]
            sizes = [node.args[0].shape[k] for k in kept]
            self._join(axes, node.shape, [below[0].axes[k] for k in kept], sizes)
        return None

    def _join(
        self,
        axes: Sequence[int],
        sizes: Sequence[int],
        others: Sequence[int],
        theirs: Sequence[int],
    ) -> None:
        for axis, size, other, other_size in zip(axes, sizes, others, theirs):
            if size == other_size > 1:
                self._same.merge(axis, other)

    def _rearranged(self, node: Any, axes: tuple[int, ...], below: list[Layout]) -> Place | None:
        """Run the atom on the positions along each of its arguments' axes, to see where they go."""
        places: list[list[Place | None]] = [[None] * size for size in node.shape]
        single = None
        for index, (arg, layout) in enumerate(zip(node.args, below)):
            tracks = [(axis, k) for k, axis in enumerate(layout.axes) if arg.shape[k] > 1]
            if arg.size == 1 and layout.place and node.size == 1:
                single = layout.place
            elif (
                arg.size == 1
                and layout.place
                and len(node.args) > 1
                and max(node.shape) == node.size
            ):
                where = _moved(node, index, np.zeros(arg.shape)).ravel().argmax()
                places[int(np.argmax(node.shape))][where] = layout.place
            for axis, k in tracks:
                moved = _moved(node, index, np.indices(arg.shape)[k])
                if node.size == 1 and len(tracks) == 1 and moved.item() >= 0:
                    single = Place(axis, moved.item())
                for dimension in range(node.ndim):
                    positions = _along(moved, dimension)
                    if np.array_equal(positions, np.arange(arg.shape[k])):
                        self._same.merge(axes[dimension], axis)
                    elif len(set(positions[positions >= 0])) > 1:
                        for at in np.flatnonzero(positions >= 0):
                            places[dimension][at] = Place(axis, int(positions[at]))
        for axis, found in zip(axes, places):
            if all(found):
                self.picked[axis] = [place for place in found if place]
        return single


def _moved(atom: Any, index: int, numbers: np.ndarray) -> np.ndarray:
    """Return where a rearrangement puts one argument's numbers, with -1 for all else."""
    values = [numbers + 1.0 if k == index else np.zeros(a.shape) for k, a in enumerate(atom.args)]
    return np.rint(trees.dense(atom.numeric(values))).astype(int).reshape(atom.shape) - 1


def _along(moved: np.ndarray, axis: int) -> np.ndarray:
    """Return the one number at each position along an axis, or -1 where there is no one number."""
    table = np.moveaxis(moved, axis, 0).reshape(moved.shape[axis], -1)
    highest = table.max(axis=1)
    return np.where(((table == highest[:, None]) | (table < 0)).all(axis=1), highest, -1)
