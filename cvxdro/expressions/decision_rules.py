"""A recourse that follows one affine rule."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.inputs import Array, columns, frames
from cvxdro.inputs.observations import Observations
from cvxdro.numerics.pieces import picking


class AffineRule:
    """intercept + slopes @ outcome, as ordinary variables. It is made for one random variable."""

    def __init__(self, name: str, shape: tuple[int, ...], depends_on: Any, random: Any) -> None:
        self.random, self._shape = random, shape
        ambiguity, size = random.ambiguity, int(np.prod(shape))
        self._seen = np.flatnonzero(_visible(depends_on, (*shape, random.size), ambiguity.data))
        # Measured from a typical outcome, the intercept stays of the size of the choice.
        samples = ambiguity.data.samples
        self._centre = np.zeros(random.size) if samples is None else np.ravel(samples.mean(axis=0))
        self._level = cp.Variable(size, name=f"{name}_level")
        self.variables, choice = [self._level], self._level
        if self._seen.size:
            self.variables.append(cp.Variable(self._seen.size, name=f"{name}_slopes"))
            entry, column = np.divmod(self._seen, random.size)
            outcome = cp.reshape(random, (random.size,), order="C") - self._centre
            moves = cp.multiply(picking(column, random.size) @ outcome, self.variables[1])
            choice = choice + picking(entry, size).T @ moves
        self.expression = cp.reshape(choice, shape, order="C")

    @property
    def slopes(self) -> Array | None:
        if self._level.value is None:
            return None
        slopes = np.zeros((*self._shape, self.random.size))
        slopes.flat[self._seen] = self.variables[-1].value if self._seen.size else 0.0
        return slopes

    @property
    def intercept(self) -> Array | None:
        slopes = self.slopes
        if slopes is None:
            return None
        return np.asarray(self._level.value.reshape(self._shape) - slopes @ self._centre)


def _visible(depends_on: Any, shape: tuple[int, ...], data: Observations) -> Array:
    """Return which columns each entry of a rule may see, as booleans shaped like its slopes."""
    names, matrix = data.columns, data.matrix
    if matrix and np.shape(depends_on) == matrix and np.asarray(depends_on).dtype == bool:
        depends_on = np.ravel(depends_on)
    if depends_on is None:
        return np.ones(shape, dtype=bool)
    flags = frames.is_frame(depends_on) or np.asarray(depends_on, dtype=object).ndim > 1
    if flags and not (names and all(isinstance(each, tuple) for each in depends_on)):
        mask = np.asarray(columns.selected(depends_on, names, "depends_on"))
        if mask.dtype == bool and mask.size == np.prod(shape) and (matrix or len(shape) == 1):
            mask = mask.reshape(shape)
        if mask.dtype != bool or mask.shape != shape:
            raise DataError(
                f"depends_on must be columns, or booleans of shape {shape} like the slopes; got "
                f"{shorten(depends_on, 60)}."
            )
        return mask
    return np.broadcast_to(columns.marked(depends_on, names, shape[-1], "depends_on"), shape)


def check_rule(rule: Any, depends_on: Any, attributes: dict[str, Any]) -> None:
    if rule is None and depends_on is not None:
        raise ModelError('depends_on needs rule="affine": a recourse with no rule sees everything.')
    if rule is not None and not (isinstance(rule, str) and rule == "affine"):
        raise ModelError(f'rule must be "affine" or None, got {shorten(repr(rule), 40)}.')
    if rule and (attributes.get("integer") or attributes.get("boolean")):
        raise ModelError(
            "An affine rule cannot be an integer at every outcome. Use a cvxpy.Variable for a "
            "choice made beforehand, or a Recourse with no rule on a set that has points."
        )
