"""Split a model into *blocks*: groups of terms that share no variable's entry with the others.

What ties the blocks together is then a few linear constraints, such as a budget.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, NonNeg, Zero

from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.cvxpy_internals import restoring
from cvxdro.expressions import splitting, trees
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.numerics.pieces import picking

ENTRY_BY_ENTRY = ("nonneg", "nonpos", "bounds")  # the attributes that tie no two entries


class LinearRows(NamedTuple):
    """matrix @ x <= limits, or == where `equal`. x is all the variables' entries, in C order."""

    matrix: sp.csr_array
    limits: Array
    equal: Array

    def some(self, rows: Array, entries: Any = slice(None)) -> "LinearRows":
        return LinearRows(self.matrix[rows][:, entries], self.limits[rows], self.equal[rows])

    def on(self, x: cp.Expression) -> list[cp.Constraint]:
        """Return the rows as constraints: any inequalities, and then any equalities."""
        loose, tight = self.some(np.flatnonzero(~self.equal)), self.some(np.flatnonzero(self.equal))
        found = [loose.matrix @ x <= loose.limits] if loose.limits.size else []
        return found + ([tight.matrix @ x == tight.limits] if tight.limits.size else [])


@dataclass(eq=False)
class Block:
    """A model of its own: minimise `deterministic` plus each part's worst case times its weight."""

    variables: list[cp.Variable]
    entries: Array  # where those variables' entries are in the whole model's
    parts: list[tuple[float, Part]]
    deterministic: cp.Expression
    constraints: list[cp.Constraint]
    shared: Array  # its columns of the rows that the blocks share
    linear_rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # not shared

    @property
    def flat(self) -> cp.Expression:
        return cp.hstack([trees.flat(variable) for variable in self.variables])


class SeparableProblem(NamedTuple):
    blocks: list[Block]
    rows: LinearRows  # all linear constraints: the model's in order, then the variables' domains
    shared_rows: Array  # those of them that are in several blocks

    @property
    def shared(self) -> LinearRows:
        return self.rows.some(self.shared_rows)


def deterministic_part(model: Model) -> cp.Expression:
    """Return the loss with every term at zero."""
    terms, zeros = set(model.terms), [cp.Constant(0.0)] * len(model.terms)
    kept = [each for each in splitting.summands(model.loss) if each not in terms]
    return model.with_terms(sum(kept, cp.Constant(0.0)), zeros)


def as_one_block(
    model: Model, weights: Array, constraints: list[cp.Constraint]
) -> SeparableProblem:
    """Return the whole model as a separable problem of one block, under these constraints."""
    n = sum(variable.size for variable in model.variables)
    parts = [(weight, part) for weight, term in zip(weights, model.terms) for part in term.parts]
    block = Block(
        model.variables,
        np.arange(n),
        parts,
        deterministic_part(model),
        constraints,
        np.zeros((0, n)),
    )
    no_rows = LinearRows(sp.csr_array((0, n)), np.zeros(0), np.zeros(0, dtype=bool))
    return SeparableProblem([block], no_rows, np.zeros(0, dtype=int))


def split(model: Model, weights: Array) -> SeparableProblem | None:
    """Return the model's blocks, or None if it has fewer than two or cannot be split."""
    if len(model.parts) < 2 or model.robust_constraints or not all(map(_is_plain, model.variables)):
        return None
    if any(part.recourse or part.constraints for part in model.parts) or model.has_integers:
        return None
    places = Places(model.variables)
    everything = [*model.constraints, *(row for v in model.variables for row in v.domain)]
    linear = [row for row in everything if _is_linear(row)]
    curved = [row for row in everything if not _is_linear(row)]
    summands = splitting.summands(deterministic_part(model))
    nonlinear = [each for each in summands if not each.is_affine()]
    weighted = [(weight, part) for weight, term in zip(weights, model.terms) for part in term.parts]

    # Each cost and each curved constraint joins the entries in it, and so does a random variable.
    groups, first_entry = trees.disjoint_sets(range(places.count)), {}
    for owner, node in [
        *((p, p.cost) for _, p in weighted),
        *((e, e) for e in [*nonlinear, *curved]),
    ]:
        used = places.used_by(node)
        first_entry[owner] = used[0] if used else 0
        if isinstance(owner, Part):
            used.append(first_entry.setdefault(owner.random, first_entry[owner]))
        for entry in used:
            groups.merge(first_entry[owner], entry)
    roots = list(dict.fromkeys(groups[first_entry[part]] for _, part in weighted))
    if len(roots) < 2 or len(roots) < groups.n_subsets:
        return None
    number = {root: k for k, root in enumerate(roots)}
    block_of = np.array([number[groups[entry]] for entry in range(places.count)])

    rows = places.linear_rows(linear)
    slopes = places.jacobian(
        sum((e for e in summands if e.is_affine()), cp.Constant(0.0))
    ).toarray()[0]
    touched = [
        set(block_of[rows.matrix.indices[a:b]])
        for a, b in zip(rows.matrix.indptr, rows.matrix.indptr[1:])
    ]
    owner_of_row = np.array(
        [min(owners) if len(owners) == 1 else -1 for owners in touched], dtype=int
    )
    shared_rows = np.flatnonzero(owner_of_row < 0)
    shared = rows.matrix[shared_rows].toarray()

    blocks = []
    for index in range(len(roots)):
        entries, local_rows = (
            np.flatnonzero(block_of == index),
            np.flatnonzero(owner_of_row == index),
        )
        z = places.variable_for(entries)
        constraints = rows.some(local_rows, entries).on(z)
        blocks.append(
            Block(
                [z], entries, [], slopes[entries] @ z, constraints, shared[:, entries], local_rows
            )
        )
    for weight, part in weighted:
        block = blocks[block_of[first_entry[part]]]
        ambiguity = None if part.ambiguity is part.random.base_set else part.ambiguity
        cost = places.restricted(part.cost, block.variables[0], block.entries)
        own = type(part)(part.random, cost, [], part.level, ambiguity)
        block.parts.append((weight, own))
        lifter = Lifter(own.points, block.variables)
        block.constraints += whole_support.everywhere(own.random, [], own.domains, lifter).rows
    for summand in nonlinear:
        block = blocks[block_of[first_entry[summand]]]
        block.deterministic = block.deterministic + places.restricted(
            summand, block.variables[0], block.entries
        )
    for row in curved:
        block = blocks[block_of[first_entry[row]]]
        block.constraints.append(places.restricted(row, block.variables[0], block.entries))
    return SeparableProblem(blocks, rows, shared_rows)


def _is_plain(variable: cp.Variable) -> bool:
    attributes = variable.attributes.items()
    return all(
        value is None or value is False for key, value in attributes if key not in ENTRY_BY_ENTRY
    )


def _is_linear(row: cp.Constraint) -> bool:
    return type(row) in RELATIONS and row.expr.is_affine()


class Places:
    """Where each variable's entries are in the flat vector of them all."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        ends = np.cumsum([variable.size for variable in variables])
        self.variables, self.count = variables, int(ends[-1])
        self._of = {
            v: np.arange(end - v.size, end).reshape(v.shape) for v, end in zip(variables, ends)
        }
        self.nonneg, self.nonpos = (
            np.concatenate([np.full(v.size, getattr(v, sign)()) for v in variables])
            for sign in ("is_nonneg", "is_nonpos")
        )

    def _entries(self, node: Any) -> Array | None:
        """Return the places of a variable or of an index into one, and None for anything else."""
        if isinstance(node, cp.Variable):
            return self._of[node]
        if (
            trees.kind(node) in ("index", "special_index")
            and (below := self._entries(node.args[0])) is not None
        ):
            return np.reshape(node.numeric([below]), node.shape)
        return None

    def _picks(self, node: Any) -> Iterator[tuple[Any, Array]]:
        if (entries := self._entries(node)) is not None:
            yield node, entries
        else:
            for child in trees.children(node):
                yield from self._picks(child)

    def used_by(self, node: Any) -> list[int]:
        return [int(entry) for _, entries in self._picks(node) for entry in entries.flat]

    def variable_for(self, entries: Array) -> cp.Variable:
        nonneg = bool(self.nonneg[entries].all())
        return cp.Variable(
            len(entries), nonneg=nonneg, nonpos=self.nonpos[entries].all() and not nonneg
        )

    def restricted(self, node: Any, z: cp.Variable, places: Array) -> Any:
        """Return an expression or a constraint in z, which stands for the entries at `places`."""
        swaps = {}
        for pick, entries in self._picks(node):
            positions = np.searchsorted(places, entries)
            swaps[pick] = z[positions] if positions.ndim else z[int(positions)]
            swaps[pick] = trees.signed_like(pick, swaps[pick])
        return trees.substitute(node, swaps)

    def jacobian(self, affine: cp.Expression) -> sp.csr_array:
        """Return an affine expression's matrix, with a row for each of its entries in F order."""
        variables = affine.variables()
        with restoring(variables):
            trees.unpack(variables, np.zeros(sum(variable.size for variable in variables)))
            slopes = affine.grad if variables else {}
        total = sp.csr_array((affine.size, self.count))
        for variable, slope in slopes.items():
            transposed = sp.csr_array(
                slope if sp.issparse(slope) else np.reshape(slope, (variable.size, -1))
            )
            total = total + transposed.T @ picking(self._of[variable].ravel(order="F"), self.count)
        return sp.csr_array(total)

    def linear_rows(self, rows: Sequence[cp.Constraint]) -> LinearRows:
        sides = [-row.expr if isinstance(row, NonNeg) else row.expr for row in rows]
        with restoring(self.variables):
            trees.unpack(self.variables, np.zeros(self.count))
            limits = [-trees.dense(side.value).ravel(order="F") for side in sides]
        matrix = sp.csr_array(
            sp.vstack([sp.csr_array((0, self.count)), *map(self.jacobian, sides)])
        )
        matrix.eliminate_zeros()
        equal = [np.full(row.size, isinstance(row, Equality | Zero)) for row in rows]
        return LinearRows(
            matrix,
            np.concatenate([np.zeros(0), *limits]),
            np.concatenate([np.zeros(0, bool), *equal]),
        )
