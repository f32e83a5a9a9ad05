"""The dual of max fᵀp over constraints on the probabilities p, and how `explain` shows it.

CVXPY compiles the constraints to b − A_p p − A_z z in a product K of cones, where z has all the
other variables. By conic duality the worst case is

    min bᵀy   subject to   A_pᵀ y ≥ f,   A_zᵀ y = 0,   y in the dual cone of K.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.base import Majorant, Step
from cvxdro.display.text import as_numbers
from cvxdro.errors import ModelError, shorten
from cvxdro.inputs import Array
from cvxdro.numerics.conic_region import in_dual_cones
from cvxdro.numerics.constraints import rewritten
from cvxdro.numerics.pieces import picking

WIDTH = 56  # characters of a constraint, in a listing


class _Form(NamedTuple):
    """limits − matrix @ (p, z) lies in the cones that `dims` lists."""

    matrix: sp.coo_array
    limits: Array
    dims: Any
    of_p: Array  # its columns


def _compiler(p: cp.Variable, rows: Sequence[cp.Constraint], symbolic: bool) -> Callable[[], _Form]:
    """Return what compiles the constraints at the parameters' present values.

    It leaves out p ≥ 0, which is the "≥" of the dual.
    """
    signless = cp.Variable(p.size)
    swaps = {p: cvxpy_internals.nonneg_wrap(signless)}
    problem = cp.Problem(cp.Minimize(cp.sum(signless)), [rewritten(row, swaps) for row in rows])
    # Under DPP the matrix keeps a place for each entry that a parameter can make nonzero.
    by_value = not (symbolic and problem.is_dpp())

    def form() -> _Form:
        compiled = cvxpy_internals.for_clarabel(problem, ignore_dpp=by_value)
        data, of_p = compiled.data, cvxpy_internals.columns_of(compiled, [signless])
        return _Form(sp.coo_array(data["A"]), np.array(data["b"]), data["dims"], of_p)

    return form


def majorant(p: cp.Variable, rows: Sequence[cp.Constraint], symbolic: bool) -> Majorant:
    """Return the dual. If `symbolic`, it stays right when the parameters change."""
    form = _compiler(p, [cp.sum(p) == 1, *rows], symbolic)
    matrix, limits, dims, of_p = form()
    f, y = cp.Variable(p.size, name="f"), cp.Variable((len(limits), 1), name="y")
    if symbolic:
        entries = cp.CallbackParam(lambda: _entries(form().matrix, matrix), (matrix.nnz,))
        products = cp.multiply(entries, picking(matrix.row, len(limits)) @ y[:, 0])
        prices = picking(matrix.col, matrix.shape[1]).T @ products
        limits = cp.CallbackParam(lambda: form().limits, limits.shape)
    else:
        prices = sp.csr_array(matrix.T) @ y[:, 0]
    of_z = np.setdiff1d(np.arange(matrix.shape[1]), of_p)
    constraints = [f <= picking(of_p, prices.size) @ prices, *in_dual_cones(y, dims)]
    constraints += [picking(of_z, prices.size) @ prices == 0] if of_z.size else []
    return Majorant(f, limits @ y[:, 0], constraints)


def _entries(matrix: sp.coo_array, pattern: sp.coo_array) -> Array:
    """Return a matrix's entries at the places that another has."""
    if matrix.shape == pattern.shape:
        entries = sp.csr_array(matrix)[pattern.row, pattern.col]
        if np.count_nonzero(entries) == matrix.count_nonzero():
            return entries
    raise ModelError(
        "The parameters have changed the form of a DiscreteAmbiguity. Call reformulate again."
    )


def derivation(count: int) -> list[Step]:
    return [
        Step(
            f"The worst case over the probabilities p of {count:,} points. CVXPY writes each "
            "constraint k as b_k − A_k p − B_k z in a cone K_k, where z has any other variables",
            "max { fᵀp  :  Σ p = 1,  p ≥ 0,  b_k − A_k p − B_k z in K_k }",
            r"\max \{ f^\top p : \mathbf{1}^\top p = 1,\ p \ge 0,\ b_k - A_k p - B_k z \in K_k \}",
        ),
        Step(
            "Price Σ p = 1 at λ, and constraint k at y_k in the dual cone. That is y_k ≥ 0 for an "
            "inequality, and any y_k for an equation",
            "min over λ, y  max over p ≥ 0, z  fᵀp + λ (1 − Σ p) + Σ y_kᵀ(b_k − A_k p − B_k z)",
            r"\min_{\lambda,\ y_k \in K_k^*}\ \max_{p \ge 0,\ z}\ f^\top p + \lambda\,(1 -"
            r" \mathbf{1}^\top p) + \sum_k y_k^\top (b_k - A_k p - B_k z)",
        ),
        Step(
            "The maximum is finite only if no p has a positive slope, and z has none. The two "
            "values are equal if some p meets every curved constraint with room to spare",
            "min λ + Σ b_kᵀy_k  subject to  λ + Σ A_kᵀy_k ≥ f,  Σ B_kᵀy_k = 0,  y_k in K_k*",
            r"\min\ \lambda + \sum_k b_k^\top y_k \quad \text{s.t.} \quad \lambda + \sum_k A_k^\top"
            r" y_k \ge f,\ \sum_k B_k^\top y_k = 0,\ y_k \in K_k^*",
        ),
    ]


def listing(p: cp.Variable, rows: Sequence[cp.Constraint], values: dict[str, Any]) -> list[str]:
    """Return the primal, with each multiplier beside its constraint, and then the dual."""
    names = [f"y{number}" for number in range(1, len(rows) + 1)]
    beside = [("sum(p) == 1", "λ", values.get("lambda"))]
    beside += [(shorten(row, WIDTH), name, values.get(name)) for row, name in zip(rows, names)]
    width = max(len(text) for text, _, _ in beside)
    primal = [
        f"    {text:{width}}   {name}" + ("" if value is None else f" = {_numbers(value)}")
        for text, name, value in beside
    ]
    return ["primal: max fᵀp over p ≥ 0, with", *primal, *_dual_lines(p, dict(zip(names, rows)))]


def _dual_lines(p: cp.Variable, rows: dict[str, cp.Constraint]) -> list[str]:
    """Write out each constraint that is linear in p alone. The others share one vector w."""
    value, prices, conditions, numbers, others = ["λ"], ["λ"], [], [], {}
    for name, row in rows.items():
        in_p_alone = [each.id for each in row.variables()] == [p.id]
        if not (isinstance(row, Equality | Inequality) and in_p_alone and row.expr.is_affine()):
            others[name] = row
            continue
        k, (slopes, limits) = name[1:], _linear_form(p, row)
        value.append(f"b{k}ᵀ{name}")
        prices.append(f"A{k}ᵀ{name}")
        conditions.append(f"{name} ≥ 0" if isinstance(row, Inequality) else f"{name} free")
        numbers.append(f"A{k} = {_numbers(slopes)},  b{k} = {_numbers(limits)}")
    if others:
        matrix, _, dims, _ = _compiler(p, list(others.values()), symbolic=False)()
        has_z = matrix.shape[1] > p.size
        value.append("cᵀw")
        prices.append("Cᵀw")
        conditions += ["Dᵀw = 0"] * has_z + ["w in the dual cone of K"]
        numbers.append(
            f"c − C p{' − D z' * has_z} in K is the conic form of the constraint(s) of "
            f"{', '.join(others)}. K has {_cones_in_words(dims)}"
        )
    lines = [f"{' + '.join(prices)} ≥ f", *[",  ".join(conditions)] * bool(conditions), *numbers]
    return [f"dual:   min {' + '.join(value)}, with", *(f"    {line}" for line in lines)]


def _linear_form(p: cp.Variable, row: cp.Constraint) -> tuple[Any, Array]:
    """Return A and b, for the constraint A p ≤ b or A p = b."""
    with cvxpy_internals.restoring([p]):
        cvxpy_internals.assign(p, np.zeros(p.size))
        slopes = row.expr.grad[p]
        slopes = slopes.toarray() if sp.issparse(slopes) else np.reshape(slopes, (p.size, -1))
        return slopes.T, -np.ravel(row.expr.value, order="F")


def _cones_in_words(dims: Any) -> str:
    counts = {
        "equation": dims.zero,
        "inequality": dims.nonneg,
        "second-order": len(dims.soc),
        "semidefinite": len(dims.psd),
        "exponential": dims.exp,
        "power": len(dims.p3d),
    }
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) + " cone(s)"


def _numbers(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_numbers, value))})"
    return as_numbers(np.squeeze(value))
