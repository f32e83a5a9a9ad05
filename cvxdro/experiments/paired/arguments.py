"""Read the decisions and the rows that are to be compared, and refuse them before any work."""

import itertools
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.certificates.arguments import by_variable
from cvxdro.decisions.regret.result import Regret
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.evaluation.decision import Decision, Rows
from cvxdro.experiments.paired.means import Units
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import columns, frames
from cvxdro.inputs.table import for_each_row, group_numbers, row_weights
from cvxdro.modeling.model import Model, is_as_solved, is_ratio
from cvxdro.modeling.priced.joint import with_joint_rows
from cvxdro.solvers.result import Result


def decisions_in(problems: Any) -> dict[Any, Decision]:
    """Return each label's decision."""
    if not isinstance(problems, Mapping) or not problems:
        raise DataError(
            "problems must be a dict from labels to solved problems, with the baseline first, as "
            f"in {{'mine': mine, 'robust': robust}}; got {shorten(repr(problems), 60)}."
        )
    found = {}
    for label, given in problems.items():
        try:
            found[label] = _decision_of(given)
        except ModelError as error:
            raise ModelError(f"{label!r} cannot be compared. {error}") from error
    by_sense = {decision.model.sense: label for label, decision in found.items()}
    if len(by_sense) > 1:
        raise ModelError(
            f"{by_sense[1]!r} is minimised and {by_sense[-1]!r} is maximised, so their objectives "
            "cannot be compared. Write all as costs, or all as profits."
        )
    _refuse_overwritten(problems, found)
    return found


def _decision_of(given: Any) -> Decision:
    if isinstance(given, Result | Regret):
        if given._frozen is None:
            status = given.status if isinstance(given, Result) else given.problem.status
            raise ModelError(f"It has no decision: its status is {status}. Leave it out.")
        decision = given._frozen
    elif isinstance(problem := getattr(given, "problem", given), cp.Problem):
        decision = Decision.of(Model(problem, ratio=is_ratio(problem)))
    else:
        raise ModelError(
            f"It is {shorten(repr(given), 60)}, and must be a solved problem, a Result, a Tuning "
            "or a Regret. For a plan of your own, build the problem and set its variables' values."
        )
    if not decision.model.random_variables:
        raise ModelError(
            "It has no random variable, so nothing says what it costs on the rows. Build the "
            "problem with its worst-case terms, and set its variables' values to this plan."
        )
    return decision


def _refuse_overwritten(problems: Mapping[Any, Any], found: Mapping[Any, Decision]) -> None:
    """Refuse a problem whose variables hold another entry's decision, and not its own.

    A variable has one value, so each solve overwrites the last in every problem that has it.
    """
    for (label, mine), (other, theirs) in itertools.permutations(found.items(), 2):
        if isinstance(problems[label], Result | Regret):
            continue
        if theirs.model.problem is mine.model.problem:
            in_doubt = isinstance(problems[other], Regret)  # which stores its decision there
        else:
            in_doubt = not is_as_solved(mine.model.problem)
        shared = [variable for variable in mine.values if variable in theirs.values]
        equal = (np.array_equal(mine.values[each], theirs.values[each]) for each in shared)
        if in_doubt and shared and all(equal):
            raise ModelError(
                f"{label!r} shares the variable {shared[0].name()} with {other!r}, and holds that "
                "one's decision. Give each its own problem and variables, or pass what "
                "cvxdro.solve(problem) returns, which keeps its decision."
            )


def rows_in(
    rows: Any, decisions: Mapping[Any, Decision], groups: Any, weights: Any
) -> tuple[dict[Any, Rows], Units]:
    """Return the outcomes of each decision's random variables, and how the rows count."""
    rows = frames.eager(rows)
    if isinstance(rows, Mapping) and not all(isinstance(key, RandomVariable) for key in rows):
        raise DataError(
            "rows must be an array, a series, a data frame, or a dict from each random variable to "
            "its rows. For a dict of columns, pass pandas.DataFrame(rows)."
        )
    given: dict[RandomVariable, Any] = {}
    found: dict[Any, Rows] = {}
    for label, decision in decisions.items():
        try:
            tables = by_variable(rows, decision.model.random_variables, "rows", shared=False)
            tables = with_joint_rows(tables, decision.model.all_terms, "rows")
            found[label] = {
                random: inputs.as_points(table, random.shape, "rows", random.ambiguity.data.columns)
                for random, table in tables.items()
            }
        except DataError as error:
            raise DataError(f"The rows do not fit {label!r}. {error}") from error
        given |= tables
    counts = sorted({len(table) for tables in found.values() for table in tables.values()})
    if not counts[0]:
        raise DataError("rows is empty. Pass at least one row.")
    if len(counts) > 1:
        raise DataError(
            f"Rows are paired by position, so every random variable needs as many; got {counts}."
        )
    if not isinstance(rows, Mapping) and not frames.is_frame(rows):
        _require_one_meaning(list(given))
    table, count = next(iter(given.values())), counts[0]
    numbers = group_numbers(groups, table, count)
    chances = row_weights(numbers, count)
    if weights is not None:
        weights = inputs.as_weights(for_each_row(weights, table, "weights"), count)
        if not weights.all():
            raise DataError("weights must be positive. Drop the rows that do not count.")
        chances = inputs.as_weights(weights * chances, count)
    return found, Units(numbers, chances)


def _require_one_meaning(randoms: list[RandomVariable]) -> None:
    """Refuse rows with no names, if the sets would read one of their columns as two things."""
    named = [names for random in randoms if (names := random.ambiguity.data.columns)]
    for names in named[1:]:
        if names != named[0] and not columns.only_numbered(names, named[0]):
            raise DataError(
                f"One set has the columns {shorten(list(named[0]), 60)} and another has "
                f"{shorten(list(names), 60)}. Pass rows as a data frame that has them all."
            )
