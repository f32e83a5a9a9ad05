"""Every use of CVXPY's private parts. A new CVXPY release can break this file alone."""

import functools
from collections.abc import Callable, Sequence
from types import MethodType, SimpleNamespace
from typing import Any

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from cvxdro.inputs import Array

__all__ = ["Atom", "Leaf", "dims_to_solver_cones"]


class DefaultMethod:
    """Stands in for `Problem.solve`, and gives the problems that it `claims` a default `method`.

    A canonicaliser in CVXPY's table would also make a bare `solve()` work, but it could not rescale
    the program, check the answer or read the duals, so that call would be less right than
    `method="saa"`. Any other problem gets CVXPY's own bound method, with nothing in between.
    """

    def __init__(self, claims: Callable[[cp.Problem], bool], method: str) -> None:
        self._claims, self._method, self._solve = claims, method, cp.Problem.solve
        functools.update_wrapper(self, self._solve, updated=())

    def __get__(self, problem: cp.Problem | None, owner: type | None = None) -> Callable[..., Any]:
        if problem is not None and not self._claims(problem):
            return self._solve.__get__(problem, owner)
        return self if problem is None else MethodType(self, problem)

    def __call__(self, problem: cp.Problem, *args: Any, **options: Any) -> Any:
        if options.get("method") is None and self._claims(problem):
            options["method"] = self._method
        return self._solve(problem, *args, **options)

    def install(self) -> None:
        cp.Problem.solve = self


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
    """One Jacobian for each argument, inputs down the rows, both sides in Fortran order."""
    return atom._grad(values)


def kept_apart(atom: cp.Expression) -> cp.Expression:
    """CVXPY merges atoms with equal arguments and data; a perspective's function is in neither."""
    if isinstance(atom, cp.perspective):
        atom.get_data = functools.partial(list, [atom.id])
    return atom


def atom_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """The atom's own domain, without its arguments'."""
    return atom._domain() if isinstance(atom, Atom) else []


def first_column(data: dict[str, Any], inverse: Sequence[Any], variable: cp.Variable) -> int:
    """Where a variable starts in the conic program. One with a sign or bounds gets a new id."""
    renamings = [step[0] for step in inverse if isinstance(step, tuple) and step]
    for renamed in renamings:
        variable = renamed.get(variable.id, variable) if isinstance(renamed, dict) else variable
    return data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]


def forget_canonical_forms(variables: Sequence[cp.Variable]) -> None:
    """A deep copy gets a new id but keeps the old one in this cache, which aborts the compiler."""
    for variable in variables:
        for name in [name for name in vars(variable) if name.endswith("_canonical_form")]:
            delattr(variable, name)


def unpack_clarabel(problem: cp.Problem, chain: Any, inverse: Any, **fields: Any) -> None:
    problem.unpack_results(SimpleNamespace(**fields), chain, inverse)


def solver_objective(problem: cp.Problem) -> float:
    """The solver's own optimal value, as opposed to the objective at its solution."""
    return float(problem.solution.opt_val)


def store_outcome(problem: cp.Problem, status: str, value: float | None, stats: Any = None) -> None:
    primal = {variable.id: variable.value for variable in problem.variables()}
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._solution = Solution(status, value, primal, {}, {})


def store_duals(constraint: cp.Constraint, values: Sequence[Any] | None) -> None:
    for index, variable in enumerate(constraint.dual_variables):
        variable.save_value(None if values is None else values[index])


def read_duals(constraint: cp.Constraint) -> list[Any]:
    return [variable.value for variable in constraint.dual_variables]
