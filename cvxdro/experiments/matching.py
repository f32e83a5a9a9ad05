"""Follow each constraint through the models of several folds or periods, by what it says."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.decisions.policies.choice import named
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.rows.tallies import Limit
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Applied, RandomVariable
from cvxdro.modeling.terms import WorstCase

ANY_OUTCOMES = np.array([-3.0, 0.3, 7.0, 90.0, 1e4])


class Signature(NamedTuple):
    form: str  # the constraint without its numbers, which may change from model to model
    numbers: bytes


def signatures(
    limits: Sequence[Limit], decision: Decision, sources: Mapping[RandomVariable, Any]
) -> list[Signature]:
    """`sources` has the columns that each random variable stands for."""
    names, found = _names_in(decision) | dict(sources), []
    for constraint, tally, remark in limits:
        numbers: list[bytes] = []
        shape = f"{remark}{tally.kinds}{tally.function.size}"
        found.append(Signature(_form(constraint, names, numbers) + shape, b"".join(numbers)))
    return found


def signature_of_objective(decision: Decision) -> Signature:
    numbers: list[bytes] = []
    form = _form(decision.model.problem.objective.expr, _names_in(decision), numbers)
    return Signature(form, b"".join(numbers))


def limit_in(node: Any) -> tuple[float, ...]:
    """Return the numbers that may set a constraint's limit: all that it has, and its levels."""
    if isinstance(node, WorstCase):
        return (node.tail_level, *limit_in(node.cost))
    if isinstance(node, cp.Constant | cp.Parameter):
        return tuple(trees.dense(node.value).ravel().tolist())
    if isinstance(node, Applied):
        return _some_values_of(node)
    # Some atoms keep a number apart from their arguments, as huber, pnorm and sum_largest do.
    apart = (getattr(node, name, None) for name in ("p", "k"))
    found = [float(each) for each in apart if isinstance(each, Real)]
    return (*found, *(number for child in trees.children(node) for number in limit_in(child)))


def _some_values_of(function: Applied) -> tuple[float, ...]:
    """A user's function shows its numbers only in its values. It may refuse these outcomes."""
    outcomes = np.multiply.outer(ANY_OUTCOMES, np.ones(function.args[0].shape))
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        return tuple(np.nan_to_num(function.at(outcomes)).ravel().tolist())
    return ()


def _names_in(decision: Decision) -> dict[Any, Any]:
    return {leaf: name for name, leaf in named(decision.model.problem).items()}


def _form(node: Any, names: Mapping[Any, Any], numbers: list[bytes]) -> str:
    """Return an expression's shape as text, and add its constants to `numbers`."""
    if isinstance(node, WorstCase):
        numbers.append(np.float64(node.tail_level).tobytes())
        return f"{node.function}({_form(node.cost, names, numbers)})"
    if node in names:
        return str(names[node])
    if isinstance(node, cp.Constant | cp.Parameter):
        numbers.append(np.asarray(trees.dense(node.value), dtype=float).tobytes())
        return "number"
    inner = [_form(each, names, numbers) for each in node.args]
    if inner and set(inner) == {"number"}:
        return "number"
    if trees.kind(node) == "addexpression":
        # CVXPY writes x + 0 as x, so a summand that is a number must not change the form.
        return " + ".join(each for each in inner if each != "number")
    return f"{type(node).__name__}{getattr(node, 'key', '')}({', '.join(inner)})"


def matched(rows: Sequence[Sequence[Signature]]) -> list[list[tuple[int, int]]]:
    """Return where each constraint is: the rows that have it, with its place in each.

    Constraints of one form are one constraint. If a row has several of a form, their numbers tell
    them apart, or else their order, if the numbers change and every row has as many.
    """
    counts, numbers = defaultdict(set), defaultdict(set)
    for row in rows:
        for form, count in Counter(each.form for each in row).items():
            counts[form].add(count)
        for each in row:
            numbers[each.form].add(each.numbers)
    found: dict[Hashable, list[tuple[int, int]]] = defaultdict(list)
    for number, row in enumerate(rows):
        seen: Counter[Hashable] = Counter()
        for place, each in enumerate(row):
            by_order = len(counts[each.form]) == 1 and len(numbers[each.form]) > max(
                counts[each.form]
            )
            key = each.form, None if by_order else each.numbers
            found[key, seen[key]].append((number, place))
            seen[key] += 1
    return list(found.values())
