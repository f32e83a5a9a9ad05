"""A rule of thumb sets the variables, and the model prices and checks what it chose."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.cvxpy_internals import assign
from cvxdro.decisions.policies.choice import model_of, named
from cvxdro.decisions.policies.completion import completed
from cvxdro.errors import ModelError, shorten
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision
from cvxdro.inputs import Array, columns
from cvxdro.modeling.model import Model


def ruled(problem: cp.Problem, chosen: Any) -> tuple[cp.Problem, Decision]:
    """Return the problem at the rule's values. Variables that it leaves open are optimised."""
    variables, model = named(problem), model_of(problem)
    if not isinstance(chosen, Mapping) or not chosen or set(chosen) - set(variables):
        raise ModelError(
            f"A rule must return a dict from names among {list(variables)} to values; got "
            f"{shorten(repr(chosen), 80)}."
        )
    values = {
        variables[name]: _value(model, variables[name], given) for name, given in chosen.items()
    }
    if len(values) < len(model.variables):
        return completed(problem, values), Decision.of(model)
    decision = repairing.required(Decision.of(model, values))
    for variable, value in decision.values.items():
        assign(variable, np.array(value))
    return problem, decision


def _value(model: Model, variable: cp.Variable, given: Any) -> Array:
    name = f"The rule's value for {variable.name()}"
    if variable.size > 1 and columns.labels_of(given):  # such as rows.mean()
        labelled = (random.ambiguity.data.columns for random in model.random_variables)
        wanted = next((names for names in labelled if names and len(names) == variable.size), None)
        given = columns.selected(given, wanted, name)
    value = inputs.as_floats(given, name)
    if value.size == 1:
        return np.full(variable.shape, value.item())
    if value.shape != variable.shape:
        raise ModelError(f"{name} has the shape {value.shape}, and needs {variable.shape}.")
    return value
