"""A rule of thumb sets the variables, and the model prices and checks what it chose."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.cvxpy_internals import assign
from cvxdro.decisions.policies.choice import model_of, named
from cvxdro.decisions.policies.completion import completed
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision
from cvxdro.expressions import labels
from cvxdro.inputs import Array, columns
from cvxdro.modeling.model import Model, all_written


def ruled(problem: cp.Problem, chosen: Any) -> tuple[cp.Problem, Decision]:
    """Return the problem at the rule's values. Variables that it leaves open are optimised."""
    variables, model = named(problem), model_of(problem)
    if isinstance(chosen, Mapping):  # a `Result`'s decision has variables for keys
        by_name = {k.name() if isinstance(k, cp.Variable) else k: v for k, v in chosen.items()}
        chosen = by_name if len(by_name) == len(chosen) else chosen
    if not isinstance(chosen, Mapping) or not chosen or set(chosen) - set(variables):
        raise ModelError(
            f"A rule must return a dict from names among {list(variables)} to values; got "
            f"{shorten(repr(chosen), 80)}."
        )
    values = {
        variables[name]: _value(model, variables[name], given) for name, given in chosen.items()
    }
    if any(each not in values and each not in model.multipliers for each in model.variables):
        return completed(problem, values), Decision.of(model)
    decision = repairing.required(Decision.of(model, values))
    for variable, value in decision.values.items():
        assign(variable, np.array(value))
    return problem, decision


def _value(model: Model, variable: cp.Variable, given: Any) -> Array:
    name = f"The rule's value for {variable.name()}"
    if variable.size > 1 and (names := columns.labels_of(given)):  # such as rows.mean()
        given = columns.selected(given, _labels_of(variable, model, names, name), name)
    value = inputs.as_floats(given, name)
    if value.size == 1:
        return np.full(variable.shape, value.item())
    if value.shape != variable.shape:
        raise ModelError(f"{name} has the shape {value.shape}, and needs {variable.shape}.")
    return value


def _labels_of(
    variable: cp.Variable, model: Model, given: labels.Names, name: str
) -> labels.Names | None:
    """Return the labels of a variable's entries: those that they meet in the model."""
    met = labels.orders_of(variable, all_written(model.problem, model.all_terms))
    if len(found := [order for order in met if set(order) <= set(given)]) == 1:
        return found[0]
    labelled = (random.ambiguity.data.columns for random in model.random_variables)
    wanted = next((names for names in labelled if names and len(names) == variable.size), None)
    if wanted and columns.positions_in(given, wanted, name) is not None:
        warn(
            f"The model does not show which entry of {variable.name()} has which label, so the "
            f"rule's value is put in the order {shorten(list(wanted), 60)}. Return it as "
            ".to_numpy(), in the variable's own order."
        )
    return wanted
