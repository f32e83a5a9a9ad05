"""Sums of Gaussian kernels in one or two columns, in a time that is linear in the rows.

A Gaussian is the convolution of two narrower ones:

    exp(−(x − c)² / 2)  =  √(2 / π) ∫ exp(−(x − t)²) exp(−(t − c)²) dt.

On an even grid of t the integral is a sum, to 13 digits at any distance. The centres are then added
up once on that grid, and each point reads it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

STEP, MARGIN = 0.4, 4.0  # bandwidths: between nodes, and beyond the middle of a point and a centre
ROWS_PER_CHUNK = 4000
PRODUCTS_PER_EXPONENTIAL = 30  # about how many take the same time


class Column(NamedTuple):
    """The centres in one column with their mirror images, and the sample that each belongs to."""

    centres: Array
    owners: Array


def summed(columns: Sequence[Column], count: int, points: Array) -> Array | None:
    """Return the sum of `count` kernels at each point, or None if pair by pair is quicker."""
    ends = [
        ((x.min() + each.centres.min()) / 2 - MARGIN, (x.max() + each.centres.max()) / 2 + MARGIN)
        for each, x in zip(columns, points.T)
    ]
    sizes = np.ptp(ends, axis=1) / STEP
    work = (count + len(points)) * (sizes.sum() + sizes.prod() / PRODUCTS_PER_EXPONENTIAL)
    if not 2 * work < count * len(points):
        return None
    nodes = [low + STEP * np.arange(int(size) + 2) for (low, _), size in zip(ends, sizes)]
    table = _on_the_nodes(columns, count, nodes)
    found = []
    for start in range(0, len(points), ROWS_PER_CHUNK):
        first, *second = map(_halves, points[start : start + ROWS_PER_CHUNK].T, nodes)
        found.append(np.sum((first @ table) * second[0], axis=1) if second else first @ table)
    return np.concatenate(found) * (STEP * np.sqrt(2 / np.pi)) ** len(columns)


def _on_the_nodes(columns: Sequence[Column], count: int, nodes: Sequence[Array]) -> Array:
    table = np.zeros([len(each) for each in nodes])
    for start in range(0, count, ROWS_PER_CHUNK):
        rows, factors = min(ROWS_PER_CHUNK, count - start), []
        for (centres, owners), places in zip(columns, nodes):
            here = (owners >= start) & (owners < start + rows)
            factors.append(picking(owners[here] - start, rows).T @ _halves(centres[here], places))
        table += factors[0].T @ factors[1] if len(factors) > 1 else factors[0].sum(axis=0)
    return table


def _halves(places: Array, nodes: Array) -> Array:
    return np.exp(-np.square(places[:, None] - nodes))
