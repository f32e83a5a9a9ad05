"""Reflection at the ends of the support, which gives a kernel back the mass that they cut off.

A draw that passes an end is folded back in. Inside the support, the density of such draws is the
sum of the kernels on a sample and on all its mirror images.
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from cvxdro.inputs import Array

# A copy costs as much as one more sample, so their number is limited.
CHEAP_COPIES = 50_000  # in all
COPIES_OF_EACH = (32, 1000)  # the limit for one sample stays in this range
MAX_ENTRIES = 20_000_000  # images times columns


class Copies(NamedTuple):
    """Samples and their mirror images, one in each row."""

    centres: Array
    owners: Array  # the sample that each is a copy of
    squared_distances: Array  # from the support


def alone(samples: Array) -> Copies:
    return Copies(samples, np.arange(len(samples)), np.zeros(len(samples)))


def with_images(samples: Array, ends: Array, radius: float) -> Copies | None:
    """Return all copies within `radius` of the support, or None if they are too many.

    `ends` has a row of lower and a row of upper mirrors, infinite where there is none. Near a
    corner, each column doubles the copies.
    """
    n, m = samples.shape
    limit = min(n * np.clip(CHEAP_COPIES / n, *COPIES_OF_EACH), n + MAX_ENTRIES / m)
    copies = alone(samples)
    for column in np.flatnonzero(distances(samples, ends).min(axis=0) <= radius):
        more = _mirrored_in(int(column), copies, ends[:, column], radius, limit)
        if more is None:
            return None
        copies = more
    return copies


def _mirrored_in(
    column: int, copies: Copies, ends: Array, radius: float, limit: float
) -> Copies | None:
    """Return the copies with their images in one column, or None if they are more than `limit`."""
    found, count = [copies], len(copies.owners)
    for first, second in (ends, ends[::-1]):
        rows, places = np.arange(len(copies.owners)), copies.centres[:, column]
        # Two mirrors face each other, so an image has an image too, each further away.
        for end in cycle((first, second)):
            squared = copies.squared_distances[rows] + (places - end) ** 2
            near = squared <= radius**2
            if not near.any():
                break
            rows, places, count = rows[near], 2 * end - places[near], count + near.sum()
            if count > limit:
                return None
            centres = copies.centres[rows]
            centres[:, column] = places
            found.append(Copies(centres, copies.owners[rows], squared[near]))
    return Copies(*map(np.concatenate, zip(*found)))


def distances(points: Array, ends: Array) -> Array:
    """Return how far each entry of points in the support is from its nearer mirror."""
    return np.minimum(points - ends[0], ends[1] - points)


def folded(points: Array, ends: Array) -> Array:
    """Return the points, reflected at the mirrors until they lie between them."""
    (low, high), points = ends, points.copy()
    for end, other, inwards in ((low, high, 1), (high, low, -1)):
        rows, columns = np.nonzero(inwards * (end - points) > 0)
        end, width = end[columns], np.abs(other - end)[columns]
        way = np.abs(points[rows, columns] - end) % (2 * width)  # there and back changes nothing
        inside = end + inwards * np.minimum(way, 2 * width - way)
        points[rows, columns] = np.clip(inside, low[columns], high[columns])
    return points


def moved_to_ends(points: Array, ends: Array, steps: Array) -> Array:
    """Return the distinct points made by moving each entry to a mirror that is within its step."""
    near = distances(points, ends) < steps
    nearer_end = np.where(points - ends[0] < ends[1] - points, *ends)
    return np.unique(np.where(near, nearer_end, points)[near.any(axis=1)], axis=0)
