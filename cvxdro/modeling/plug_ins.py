"""Find estimates that a model works out from its rows, and then treats as sure numbers.

`rows.mean(axis=0) @ weights` is one. No new row can change it, so a study cannot test it. Such a
number shows when the same model is built on other rows.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import restoring
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse, has_integers
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.provenance import model_on
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import ROUNDING

PRODUCTS = ("multiply", "mulexpression", "divexpression", "quadform")
UNSURE = (WorstCase, RandomVariable)
NEARLY = 1e-3  # of a limit: a decision this close to it is held back by it
PLUG_IN = (
    "The model has numbers that it takes from its rows, as in rows.mean(axis=0) @ x, "
    "cp.mean(cp.pos(rows - x)) or x >= 100 / rows.mean(). They keep their fitted values on new "
    "rows, so the scores, bounds and verdicts may be far too good. Write that part as a term, such "
    "as min_expectation(xi * x) >= 100, with xi = RandomVariable(EmpiricalAmbiguity(rows))."
)


class Numbers(NamedTuple):
    """Digests of a problem's numbers, by which two fits of one model are compared.

    A limit is the side of a constraint that is just numbers. One that never binds is harmless,
    as x <= rows.max() mostly is.
    """

    coefficients: bytes
    limits: tuple[bytes, ...]  # one for each constraint
    binding: frozenset[int]  # the places of the limits that hold the decision back

    @classmethod
    def of(cls, problem: cp.Problem, in_the_objective: bool = True) -> "Numbers":
        rows = _constraints_of(problem)
        roots = [problem.objective, *rows] if in_the_objective else rows
        coefficients = _digest(each for root in roots for each in _coefficients_in(root))
        limits = tuple(_digest(_limits_in(row)) for row in rows)
        return cls(coefficients, limits, frozenset(k for k, row in enumerate(rows) if _binds(row)))


def follow_the_rows(fits: Sequence[Numbers]) -> bool:
    """Return whether a number that matters differs among some fits of one model."""
    limits = list(zip_longest(*(fit.limits for fit in fits)))
    binding = set().union(*(fit.binding for fit in fits))
    return len({fit.coefficients for fit in fits}) > 1 or any(
        len(set(limits[place])) > 1 for place in binding
    )


def differs_between_halves(
    problem: cp.Problem, given: GivenRows, build: Callable[[Any], Any]
) -> bool:
    """Return whether the model has other numbers on one half of its rows than on the other."""
    half, binding = len(given) // 2, Numbers.of(problem).binding
    fits = []
    for start in (0, half) if half else ():
        rows = GivenRows(given.take(np.arange(start, start + half)), at_least=1)
        with restoring([*problem.variables(), *problem.parameters()]):
            if (other := model_on(build, rows)) is not None:
                fit = Numbers.of(other.problem)
                fits.append(fit._replace(binding=binding & set(range(len(fit.limits)))))
    return follow_the_rows(fits)


def shows_samples(
    problem: cp.Problem, randoms: Iterable[RandomVariable], in_the_objective: bool = True
) -> bool:
    """Return whether a number is a multiple of these variables' samples, or a figure of theirs.

    Those are the plug-ins that show without the function that built the model.
    """
    rows = _constraints_of(problem)
    roots = [problem.objective, *rows] if in_the_objective else rows
    numbers = [each for root in roots for each in _coefficients_in(root)]
    numbers += [each for row in rows if _binds(row) for each in _limits_in(row)]
    for samples, weights in filter(None, (random.ambiguity.data.weighted for random in randoms)):
        table = samples.reshape(len(samples), -1)
        figures = np.vstack([weights @ table, np.quantile(table, [0, 0.5, 1], axis=0)])
        telling = (each for each in figures if not all(map(_is_round, each)))
        vectors = [each for each in (table.ravel(), *table.T, *telling) if np.ptp(each)]
        if min(table.shape) > 1 and _has_the_covariance(numbers, table):
            return True
        for each in map(np.ravel, numbers):
            if _is_among(each[0], figures) or any(_are_parallel(each, other) for other in vectors):
                return True
    return False


def _has_the_covariance(numbers: Sequence[Array], table: Array) -> bool:
    """Return whether a matrix is the covariance, or a factor of it such as the centred rows."""
    width = table.shape[1]
    matrices = [m for each in numbers if each.ndim == 2 for m in (each, each.T) if len(m) == width]
    if not matrices or not (covariance := np.cov(table.T).ravel()).any():
        return False
    with np.errstate(invalid="ignore"):  # a limit may be infinite
        return any(_are_parallel(k.ravel(), covariance) for m in matrices for k in (m, m @ m.T))


def _is_among(number: float, figures: Array) -> bool:
    return not _is_round(number) and bool(np.isclose(abs(number), abs(figures), ROUNDING, 0).any())


def _is_round(number: float) -> bool:
    """A round number, such as a price of 2, may equal a figure of the rows by chance."""
    return bool(np.isclose(number, float(f"{number:.3g}"), ROUNDING, 0.0))


def _are_parallel(first: Array, second: Array) -> bool:
    if first.size != second.size:
        return False
    with np.errstate(invalid="ignore"):  # a limit may be infinite
        rest = first - second * (first @ second) / (second @ second)
    return bool(np.linalg.norm(rest) < ROUNDING * np.linalg.norm(first))


def _digest(tables: Iterable[Array]) -> bytes:
    return hashlib.sha256(b"".join(each.tobytes() for each in tables)).digest()


def _constraints_of(problem: cp.Problem) -> list[Any]:
    """Return the constraints, with the variables' bounds among them."""
    decided = (each for each in problem.variables() if not isinstance(each, Recourse))
    bounded = (each for each in decided if each.attributes["bounds"] is not None)
    return [*problem.constraints, *(row for variable in bounded for row in variable.domain)]


def _numbers_among(args: Iterable[cp.Expression]) -> list[Array]:
    sure = (arg for arg in args if not (arg.variables() or trees.find(UNSURE, arg)))
    return [trees.dense(arg.value) for arg in sure]


def _coefficients_in(node: Any, in_a_term: bool = False) -> list[Array]:
    """Return all numbers but the limits. In a term, return only the variables' factors.

    Any other number in a term may rightly come from the rows, as when it standardises a column.
    """
    if isinstance(node, WorstCase):
        return _coefficients_in(node.cost, in_a_term=True)
    if not (node.variables() or (not in_a_term and trees.find(WorstCase, node))):
        return []
    if isinstance(node, cp.Constraint):
        return [each for side in _without_big_m(node).args for each in _coefficients_in(side)]
    found = [each for arg in node.args for each in _coefficients_in(arg, in_a_term)]
    if in_a_term and trees.kind(node) not in PRODUCTS:
        return found
    return found + _numbers_among(node.args)


def _without_big_m(row: Any) -> Any:
    """Drop M from x <= M * switch. The rows' largest value does well for it, and is no estimate."""

    def are_switches(node: Any) -> bool:
        return {bool(each.attributes["boolean"]) for each in node.variables()} == {True}

    if are_switches(row) or not has_integers(row.variables()) or trees.find(WorstCase, row):
        return row
    products = (node for node in trees.walk([row]) if trees.kind(node) in PRODUCTS)
    big_ms = [node for node in products if node.size == row.size and are_switches(node)]
    return trees.substitute(row, {node: cp.Variable(node.shape) for node in big_ms})


def _limits_in(row: Any) -> list[Array]:
    """Return the sides that are just numbers. x == 5 is a decision that was set, and no limit."""
    is_set = trees.kind(row) == "equality" and any(isinstance(s, cp.Variable) for s in row.args)
    return [] if is_set else _numbers_among(row.args)


def _binds(row: Any) -> bool:
    """Return whether a constraint's limit may hold the decision back."""
    variables = row.variables()
    if not (limits := _limits_in(row)) or any(each.value is None for each in variables):
        return False
    if trees.kind(row) != "inequality" or trees.find(WorstCase, row):
        return True
    # A whole number is held back by a limit that is less than one step away.
    whole = [each for each in variables if has_integers([each])]
    steps = [{each: cp.Constant(each.value + step) for each in whole} for step in (-1, 1) if whole]
    margin = NEARLY * np.abs(np.nan_to_num(limits[0], posinf=0.0, neginf=0.0))
    with np.errstate(all="ignore"):
        excesses = [trees.dense(trees.substitute(row.expr, step).value) for step in ({}, *steps)]
    return any(np.any(excess >= -margin) for excess in excesses)
