"""Every use of CVXPY's private parts. A new CVXPY release can break this file alone."""

import functools
import itertools
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS as INSTALLED_SOLVERS

from cvxdro.inputs import Array, frames

__all__ = [
    "Atom",
    "Elementwise",
    "Leaf",
    "MulExpression",
    "SolverStats",
    "dims_to_solver_cones",
    "nonneg_wrap",
]

STACKS = "_broadcast_batch_dims"  # of a matrix product, in versions that take a stack of matrices
READS_BOUNDS = "_ensure_valid_bounds"  # the method of a leaf that is given its bounds

_solves = itertools.count()
_last_solve: "weakref.WeakKeyDictionary[cp.Problem, int]" = weakref.WeakKeyDictionary()

clarabel_settings = CLARABEL.parse_solver_opts


def set_labels(leaf: Leaf, axes: Sequence[Any]) -> None:
    """Note the labels along each axis. A pandas index is kept as it is, which costs nothing."""
    leaf._cvxdro_labels = tuple(axes)


def labels_of(leaf: Any) -> tuple[frames.Labels, ...]:
    """Return the labels along each axis of a leaf that came from a frame, and else nothing."""
    axes = getattr(leaf, "_cvxdro_labels", ())
    return tuple(None if axis is None else tuple(axis) for axis in axes)


def next_id() -> int:
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keep CVXPY from giving out any id below `count`.

    CVXPY numbers its objects from 1 in each process, and takes equal numbers for one object.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, count)


class KeepsIds:
    """When it is loaded from a pickle, the ids of everything made before it are set aside."""

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return self.__dict__, next_id()

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        self.__dict__.update(state[0])
        reserve_ids(state[1])


class Compiled(NamedTuple):
    data: dict[str, Any]
    chain: Any
    inverse: Any


class _AnyConicProgram(CLARABEL):
    """Compiles to Clarabel's form what Clarabel itself does not take.

    That is integer variables, and power cones of more than three entries, on which it can panic.
    """

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = [c for c in CLARABEL.SUPPORTED_CONSTRAINTS if c is not cp.PowConeND]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "CLARABEL_FORM"


def for_clarabel(problem: cp.Problem, **options: Any) -> Compiled:
    """Return the problem in Clarabel's conic form, which does not mark the integer variables."""
    options = {"solver_opts": {}} | options
    if not problem.is_mixed_integer():
        compiled = Compiled(*problem.get_problem_data(cp.CLARABEL, **options))
        if not getattr(compiled.data["dims"], "pnd", None):
            return compiled
    return Compiled(*problem.get_problem_data(_AnyConicProgram(), **options))


def for_highs(problem: cp.Problem, **options: Any) -> Compiled:
    return Compiled(*problem.get_problem_data(cp.HIGHS, **options))


def run_solver(
    problem: cp.Problem, compiled: Compiled, data: Any, verbose: bool, options: Any
) -> Any:
    """Return the raw answer of the solver that a problem was compiled for, on changed data."""
    return compiled.chain.solve_via_data(problem, data, False, verbose, options)


def unpack(problem: cp.Problem, compiled: Compiled, raw: Any) -> None:
    problem.unpack_results(raw, compiled.chain, compiled.inverse)
    for variable in problem.variables():
        # CVXPY gives a diagonal matrix a sparse value, which its own atoms cannot index.
        if variable.attributes["diag"] and hasattr(variable.value, "toarray"):
            assign(variable, variable.value.toarray())


def has_integers(compiled: Compiled) -> bool:
    return bool(compiled.data[cp.settings.PARAM_PROB].is_mixed_integer())


def integer_columns(compiled: Compiled) -> tuple[Array, Array]:
    """Return the columns of the boolean variables, and those of the other integers."""
    x = compiled.data[cp.settings.PARAM_PROB].x
    booleans, integers = (np.ravel(each).astype(int) for each in (x.boolean_idx, x.integer_idx))
    return booleans, np.setdiff1d(integers, booleans)


def offset(compiled: Compiled) -> float:
    return float(compiled.inverse[-1][cp.settings.OFFSET])


class OpaqueAtom(Atom):
    """A real scalar function of its arguments, with no monotonicity and no canonical form."""

    def gradients(self, values: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    def _grad(self, values: Sequence[Any]) -> list[Any]:
        return self.gradients(values)

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False


def atom_gradients(atom: Atom, values: list[Array]) -> list[Any]:
    """Return one Jacobian for each argument, inputs down the rows, both sides in Fortran order."""
    return atom._grad(values)


def kept_apart(atom: cp.Expression) -> cp.Expression:
    """Return the atom, marked as different from every other.

    CVXPY merges atoms with equal arguments and data. Before 1.10, where `perspective` is a class,
    its function is in neither.
    """
    if type(atom) is cp.perspective:
        atom.get_data = functools.partial(list, [atom.id])
    return atom


def with_sign_of(variable: cp.Variable, expression: cp.Expression) -> cp.Expression:
    """Return the expression, which the DCP rules then take to have the variable's sign."""
    if variable.is_nonneg():
        return nonneg_wrap(expression)
    return -nonneg_wrap(-expression) if variable.is_nonpos() else expression


def atom_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """Return the atom's own domain, without its arguments'."""
    return atom._domain() if isinstance(atom, Atom) else []


def _first_column(compiled: Compiled, variable: cp.Variable) -> int:
    """Return where a variable starts in the conic program.

    One with a sign or bounds gets a new id.
    """
    renamings = [step[0] for step in compiled.inverse if isinstance(step, tuple) and step]
    for renamed in renamings:
        variable = renamed.get(variable.id, variable) if isinstance(renamed, dict) else variable
    return compiled.data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]


def columns_of(compiled: Compiled, variables: Sequence[cp.Variable]) -> Array:
    """Return where the variables' entries, in C order, are in the conic program."""
    places = [np.arange(v.size).reshape(v.shape, order="F").ravel() for v in variables]
    return np.concatenate(
        [_first_column(compiled, v) + offsets for v, offsets in zip(variables, places)]
    )


def rows_of(compiled: Compiled, constraint: cp.Constraint) -> Array:
    """Return where a linear constraint's entries are among the rows of the conic program."""
    start = 0
    for row in compiled.data[cp.settings.PARAM_PROB].constraints:
        if row.id == constraint.id:
            return np.arange(start, start + row.size)
        start += row.size
    raise KeyError(constraint.id)


def rename(variable: cp.Variable, name: str) -> None:
    variable._name = name


def forget_canonical_forms(leaves: Sequence[Leaf]) -> None:
    """Clear a cache that would abort the compiler on a deep copy of these leaves.

    The copy gets a new id, but the cache keeps the old one.
    """
    for leaf in leaves:
        for name in [name for name in vars(leaf) if name.endswith("_canonical_form")]:
            delattr(leaf, name)


def forget_signs(nodes: Iterable[Any]) -> None:
    """Clear what some expressions have cached of their signs, and so of their curvature."""
    for node in nodes:
        for name in [k for k in vars(node) if k.endswith("__cache__") or k.startswith("_lazy")]:
            delattr(node, name)


def unpack_clarabel(problem: cp.Problem, compiled: Compiled, found: Any) -> None:
    """Write an answer in Clarabel's form to the problem.

    CVXPY drops the ray that proves a problem infeasible or unbounded. It is unpacked first, as if
    it were a solution, and put back afterwards.
    """

    def write(status: str) -> None:
        fields = {"status": status, "x": found.x, "z": found.z, "obj_val": found.objective}
        raw = SimpleNamespace(**fields, solve_time=found.seconds, iterations=found.iterations)
        unpack(problem, compiled, raw)

    holders: list[cp.Variable] = []
    if found.status == "PrimalInfeasible":
        holders = [dual for row in problem.constraints for dual in row.dual_variables]
    elif found.status == "DualInfeasible":
        holders = problem.variables()
    if holders:
        with np.errstate(all="ignore"):
            write("Solved")
    try:
        with restoring(holders):
            write(found.status)
    except cp.SolverError:
        raise cp.SolverError(f"Clarabel ended as {found.status} under every strategy.") from None
    problem.solver_stats.solver_name = found.solver


def solver_objective(problem: cp.Problem) -> float:
    """Return the solver's own optimal value, as opposed to the objective at its solution."""
    return float(problem.solution.opt_val)


def store_outcome(problem: cp.Problem, status: str, value: float | None, stats: Any = None) -> None:
    primal = {variable.id: variable.value for variable in problem.variables()}
    problem._status, problem._value, problem._solver_stats = status, value, stats
    parameters = {parameter.id: parameter.value for parameter in problem.parameters()}
    problem._solution = Solution(status, value, primal, {}, {"parameters": parameters})
    _last_solve[problem] = next(_solves)


def solves_so_far() -> int:
    """Return a mark in time, for `solved_since`."""
    return next(_solves)


def solved_since(problem: cp.Problem, mark: int) -> bool:
    """Return whether cvxdro has stored a solution in the problem since this mark."""
    return _last_solve.get(problem, -1) > mark


def store_duals(constraint: cp.Constraint, values: Sequence[Any] | None) -> None:
    for index, variable in enumerate(constraint.dual_variables):
        variable.save_value(None if values is None else values[index])


def read_duals(constraint: cp.Constraint) -> list[Any]:
    return [variable.value for variable in constraint.dual_variables]


def renewed(constraint: cp.Constraint, args: list[cp.Expression]) -> cp.Constraint:
    """Return the same kind of constraint on other arguments, with an id of its own."""
    data = list(constraint.get_data())
    return type(constraint)(*args, *(data[:-1] if data[-1] is constraint.id else data))


def support_function_at(
    parent: Any, args: list[cp.Expression], *unused: Any, **options: Any
) -> Any:
    """Return a support function's atom that CVXPY's reductions can copy and tell from another."""
    atom = parent(args[0])
    atom.copy = functools.partial(support_function_at, parent)
    atom.get_data = functools.partial(list, [atom.id])
    return atom


def copyable(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    return support_function_at(atom._parent, args)


def assign(leaf: cp.Expression, value: Any) -> None:
    """Set a leaf's value as a solver does.

    The public setter refuses -1e-9 for a nonnegative one.
    """
    leaf.save_value(value)


@contextmanager
def restoring(leaves: Sequence[cp.Expression]) -> Iterator[None]:
    """Put the leaves' values back afterwards."""
    saved = [leaf.value for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, saved):
            leaf.save_value(value)
