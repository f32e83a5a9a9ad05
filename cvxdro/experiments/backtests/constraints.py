"""Follow each worst-case constraint through the periods. They are matched by what they say."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.decisions.policies.choice import Choice, named
from cvxdro.errors import shorten
from cvxdro.evaluation.decision import Rows
from cvxdro.evaluation.score import risk_at
from cvxdro.expressions import trees
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import SOLVER_NOISE


class Outcome(NamedTuple):
    """How one constraint fared on one row."""

    text: str
    form: str  # the constraint without its numbers, which may change from day to day
    numbers: bytes
    level: float
    excess: float
    event: tuple[str, int, bool] | None  # of a probability: its text, its sense, whether it held


def outcomes_of_constraints(choice: Choice, rows: Rows, count: int) -> list[list[Outcome]]:
    """Return the outcomes of the model's worst-case constraints on each row."""
    found: list[list[Outcome]] = [[] for _ in range(count)]
    for constraint, excesses, level in choice.decision.excesses(rows):
        names: dict[Any, Any] = {leaf: name for name, leaf in named(choice.problem).items()}
        numbers: list[bytes] = []
        form = _form(constraint, names | choice.sources, numbers)
        events: list[Any] = [None] * count
        terms: list[Any] = trees.find(WorstCase, constraint)
        if len(terms) == 1 and terms[0].is_a_probability:
            held = np.abs(choice.decision.losses(terms, rows)[:, 0]) > 1 / 2
            events = [
                (shorten(terms[0].event.text, 80), terms[0].sense, occurred) for occurred in held
            ]
        text = shorten(constraint)
        for outcomes, excess, event in zip(found, excesses, events):
            outcomes.append(Outcome(text, form, b"".join(numbers), level, excess, event))
    return found


def _form(node: Any, names: Mapping[Any, Any], numbers: list[bytes]) -> str:
    """Return an expression's shape as text, and add its constants to `numbers`."""
    if isinstance(node, WorstCase):
        inner = [_form(part.cost, names, numbers) for part in node.parts]
        return f"{node.function}[{node.tail_level}]{inner}"
    if node in names:
        return str(names[node])
    if isinstance(node, cp.Constant | cp.Parameter):
        numbers.append(np.asarray(trees.dense(node.value)).tobytes())
        return "number"
    inner = [_form(each, names, numbers) for each in node.args]
    return f"{type(node).__name__}{getattr(node, 'key', '')}({', '.join(inner)})"


def matched(rows: Sequence[Sequence[Outcome]]) -> list[list[tuple[int, Outcome]]]:
    """Return each constraint's outcomes, with the rows that they are from.

    Constraints of one form are one constraint. If a row has several of a form, their numbers tell
    them apart, or else their order, if the numbers change and every row has as many.
    """
    counts, numbers = defaultdict(set), defaultdict(set)
    for row in rows:
        for form, count in Counter(each.form for each in row).items():
            counts[form].add(count)
        for each in row:
            numbers[each.form].add(each.numbers)
    found: dict[Hashable, list[tuple[int, Outcome]]] = defaultdict(list)
    for place, row in enumerate(rows):
        seen: Counter[Hashable] = Counter()
        for each in row:
            by_order = len(counts[each.form]) == 1 and len(numbers[each.form]) > max(
                counts[each.form]
            )
            key = each.form, None if by_order else each.numbers
            found[key, seen[key]].append((place, each))
            seen[key] += 1
    return list(found.values())


def table_row(label: Any, outcomes: list[Outcome]) -> dict[str, Any]:
    values = np.array([each.excess for each in outcomes])
    excess = risk_at(outcomes[0].level, values)
    noise = SOLVER_NOISE * np.abs(values[np.isfinite(values)]).max(initial=0.0)
    return {
        "policy": label,
        "constraint": outcomes[0].text,
        "excess": excess,
        "over": float(np.mean(values > noise)),
        "met": bool(excess <= noise),
    }
