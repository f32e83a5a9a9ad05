"""A problem's finite program, kept so that CVXPY compiles it once for all values of the parameters.

Only the building is saved. Every solve is scaled afresh and passes the same gate.
"""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.subclasses import is_a_users
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.memo import Memo
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model, all_written
from cvxdro.reformulation import finite_program

MOST_ENTRIES = 5000  # of parameters: CVXPY's tables for more take longer than they save
NAME = "_cvxdro_kept"


class Program(NamedTuple):
    whole: cp.Problem
    without_domains: cp.Problem  # see `finite_program.Inverse.domain_rows`
    inverse: finite_program.Inverse


class _Slot:
    """The program for one state of the sets."""

    def __init__(self, is_due: bool) -> None:
        self.is_due, self.is_built = is_due, False
        self.program: Program | None = None


def program_for(model: Model) -> Program | None:
    """Return the program with parameters in it, or None if they must enter by value.

    After a set has changed, it is built only once the set has stayed the same for a solve. A loop
    that changes the rows every time would otherwise pay for a program that it never uses again.
    """
    if not _may_keep(model):
        return None
    slot = _slot_for(model)
    if slot.is_due and not slot.is_built:
        slot.program, slot.is_built = _built(model), True
    return slot.program


def note_a_solve(model: Model) -> None:
    if _may_keep(model):
        _slot_for(model).is_due = True


def is_at_hand(model: Model) -> bool:
    """Return whether the model's program has been built, and so fits in memory."""
    return _may_keep(model) and _slot_for(model).program is not None


def forget(problem: cp.Problem) -> None:
    """Let the next solve be a first one, as a fair timing needs."""
    vars(problem).pop(NAME, None)


def _may_keep(model: Model) -> bool:
    """Return whether there are parameters, with values that need no form of their own.

    A ball of radius 0 has no dual that attains its value, a term times 0 is left out, and so is an
    infinite bound. The form of a chance constraint rests on values, and a user's own set may
    change unseen.
    """
    values = [trees.dense(each.value) for each in model.problem.parameters()]
    if not values or model.chances or sum(each.size for each in values) > MOST_ENTRIES:
        return False
    of_sets = (each for ambiguity in model.sets for each in ambiguity.parameters)
    return (
        all(np.isfinite(each).all() and each.any() for each in values)
        and all(trees.dense(each.value).all() for each in of_sets)
        and not any(is_a_users(type(each)) for each in model.sets)
    )


def _slot_for(model: Model) -> _Slot:
    problem = model.problem
    if NAME not in vars(problem):
        recourse = (each for part in model.all_parts for each in part.recourse)
        bounds = [row for each in recourse for row in each.bound_constraints]
        vars(problem)[NAME] = Memo([*all_written(problem, model.all_terms), *bounds], symbolic=True)
    memo: Memo = vars(problem)[NAME]
    state: list[Any] = [each._assigned_at for each in model.sets]
    state += [each for part in model.all_parts for each in (part, part.ambiguity)]
    is_first = not memo.has("program")
    return memo.get("program", state, lambda: _Slot(is_due=is_first))


def _built(model: Model) -> Program | None:
    """Return the program, unless building it shows that it depends on the present values.

    That is so if powers are scaled for them, if a form rests on a sign, or if it is not DPP. A
    warning would be given only once, so it rules the program out too.
    """
    asked = []

    def reference() -> Array | None:
        asked.append(True)
        return None

    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            symbolic = Model(model.problem, symbolic=True)
            whole, inverse = finite_program.apply(symbolic, None, reference, symbolic=True)
        except (ModelError, cp.DCPError):
            whole = None
    for each in warned:  # some are given only the first time that a cost is read
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if whole is None or asked or warned or not whole.is_dpp():
        return None
    if sum(each.size for each in whole.parameters()) > MOST_ENTRIES:
        return None
    return Program(whole, finite_program.without_domains(whole, inverse), inverse)
