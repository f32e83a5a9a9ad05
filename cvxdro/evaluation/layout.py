"""A decision as one flat vector of real numbers, with what its variables' attributes demand."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.expressions import trees
from cvxdro.inputs import Array

MIRRORED = ("symmetric", "hermitian", "PSD", "NSD")


class Layout:
    """The entries are in C order. A complex variable has its real part, then its imaginary part.

    Attributes
    ----------
    variables : list
        The real variables that the vector holds.
    owners : list
        For each of those, the model's variable that it is, or is a part of.
    """

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self._given = variables
        self._halves = {
            v: (cp.Variable(v.shape), cp.Variable(v.shape)) for v in variables if v.is_complex()
        }
        self.variables = [half for v in variables for half in self._halves.get(v, (v,))]
        self.owners = [v for v in variables for _ in self._halves.get(v, (v,))]
        self.sizes = [variable.size for variable in self.variables]
        self.size = sum(self.sizes)

    def flat(self, values: Mapping[cp.Variable, Array]) -> Array:
        pieces = [np.zeros(0)]
        for variable in self._given:
            value = np.ravel(values[variable])
            pieces += [value.real, value.imag] if variable in self._halves else [value.real]
        return np.concatenate(pieces)

    def values(self, x: Array) -> dict[cp.Variable, Array]:
        found = trees.by_variable(self.variables, x)
        for variable, (real, imaginary) in self._halves.items():
            found[variable] = found[real] + 1j * found[imaginary]
        return {variable: found[variable] for variable in self._given}

    def in_real_variables(self, node: Any) -> Any:
        swaps = {v: real + 1j * imaginary for v, (real, imaginary) in self._halves.items()}
        return trees.substitute(node, swaps) if swaps else node

    def owner_of(self, entry: int) -> cp.Variable:
        return self.owners[int(np.searchsorted(np.cumsum(self.sizes), entry, side="right"))]

    @cached_property
    def whole(self) -> Array:
        """Which entries are integers or booleans."""
        masks = (_marked(v, "integer") | _marked(v, "boolean") for v in self.owners)
        return np.concatenate([np.zeros(0, dtype=bool), *(mask.ravel() for mask in masks)])

    @cached_property
    def bounds(self) -> Array:
        """The least and the most that each entry may be, as two rows."""
        ends = [np.zeros((2, 0))]
        for variable in self._given:
            ends += [_bounds_of(variable)] * len(self._halves.get(variable, (variable,)))
            if variable.attributes["imag"]:
                ends[-2] = np.zeros((2, variable.size))
        return np.hstack(ends)

    @cached_property
    def symmetrizer(self) -> sp.csr_array | None:
        """The matrix that makes each symmetric variable so, or None if there is none."""
        if not any(v.attributes[key] for v in self._given for key in MIRRORED):
            return None
        mirror, signs = np.arange(self.size), np.ones(self.size)
        imaginary = {halves[1] for halves in self._halves.values()}
        places = trees.by_variable(self.variables, np.arange(self.size))
        for owner, (variable, entries) in zip(self.owners, places.items()):
            if any(owner.attributes[key] for key in MIRRORED):
                mirror[entries] = np.swapaxes(entries, -1, -2)
                signs[entries] = -1.0 if variable in imaginary else 1.0
        transposing = sp.csr_array((signs, (np.arange(self.size), mirror)))
        return sp.csr_array((sp.eye_array(self.size) + transposing) / 2)

    def projected(self, x: Array) -> Array:
        """Return x with its matrices symmetric, its bounds met and its integers whole."""
        x = x if self.symmetrizer is None else self.symmetrizer @ x
        low, high = self.bounds
        if self.whole.any():
            x = np.where(self.whole, np.clip(np.round(x), np.ceil(low), np.floor(high)) + 0.0, x)
        return np.clip(x, low, high)


def _marked(variable: cp.Variable, attribute: str) -> Array:
    """Return the entries that an attribute covers: all, none, or those whose indices it lists."""
    given = variable.attributes[attribute]
    if given is None or isinstance(given, bool | np.bool_):
        return np.full(variable.shape, bool(given))
    mask = np.zeros(variable.shape or (1,), dtype=bool)
    if len(given):
        mask[tuple(np.asarray(indices) for indices in given)] = True
    return mask.reshape(variable.shape)


def _bounds_of(variable: cp.Variable) -> Array:
    attributes = variable.attributes
    low, high = np.full(variable.shape, -np.inf), np.full(variable.shape, np.inf)
    if attributes["bounds"] is not None:
        least, most = (trees.dense(getattr(end, "value", end)) for end in variable.bounds)
        low, high = np.maximum(low, least), np.minimum(high, most)
    if attributes["nonneg"] or attributes["pos"]:
        low = np.maximum(low, 0.0)
    if attributes["nonpos"] or attributes["neg"]:
        high = np.minimum(high, 0.0)
    if (boolean := _marked(variable, "boolean")).any():
        low, high = (np.where(boolean, np.clip(end, 0.0, 1.0), end) for end in (low, high))
    if attributes["diag"] or attributes["sparsity"]:
        pattern = (
            np.eye(variable.shape[-1]) if attributes["diag"] else _marked(variable, "sparsity")
        )
        low, high = (np.where(pattern, end, 0.0) for end in (low, high))
    return np.reshape([low, high], (2, -1))
