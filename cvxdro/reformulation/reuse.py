"""Build a finite program for the parameters' present values, or keep one for a sweep over them."""

import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress

import cvxpy as cp

from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import Part
from cvxdro.reformulation import size
from cvxdro.reformulation.finite_program import FiniteProgram

MAX_ENTRIES, MAX_PARAMETERS = 500_000, 50  # beyond these, CVXPY compiles parameters slowly

_solved_before: "weakref.WeakSet[cp.Problem]" = weakref.WeakSet()
_kept: "weakref.WeakKeyDictionary[cp.Problem, FiniteProgram | None]" = weakref.WeakKeyDictionary()


def program_for(
    model: Model, cases: Mapping[Part, Collection[int]], reference: Array | None
) -> FiniteProgram:
    """From its second solve on, a small problem with parameters is compiled only once."""
    problem = model.problem
    if problem in _solved_before and problem not in _kept:
        _kept[problem] = _lasting(model, cases)
    if kept := _kept.get(problem):
        return kept
    program = FiniteProgram(model, cases, reference)
    if not program.used_reference:  # otherwise its scales follow the solution
        _solved_before.add(problem)
    return program


def _lasting(model: Model, cases: Mapping[Part, Collection[int]]) -> FiniteProgram | None:
    sets = [part.ambiguity for part in model.parts]
    if (
        len(model.terms) < len(model.all_terms)
        or any(own.parameters or len(own.all_cases) > 1 for own in sets)
        or not 0 < sum(parameter.size for parameter in model.problem.parameters()) <= MAX_PARAMETERS
        or size.entries(model, cases) > MAX_ENTRIES
        or not all(part.cost.is_dpp() for part in model.parts)
    ):
        return None
    with suppress(ModelError, cp.DCPError):
        program = FiniteProgram(model, cases, None, symbolic=True)
        return program if program.problem.is_dpp() else None
    return None
