"""Score a solved problem on samples that it has not seen."""

from typing import Any

import cvxpy as cp

from cvxdro.errors import ModelError, shorten
from cvxdro.inputs import as_floats
from cvxdro.modeling.evaluation import sample_value
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import source_columns


def held_out_objective(problem: cp.Problem, samples: Any, given: Any) -> tuple[float, bool]:
    """The objective with each worst case replaced by the samples' mean, or their CVaR.

    `given` are the rows that the model was built from. The second result says whether its sets
    hold those rows as they came; if not, the samples are taken in the order of their columns.
    """
    model = Model(problem)
    randoms = list({id(p.random): p.random for t in model.all_terms for p in t.parts}.values())
    randoms = [random for random in randoms if not random.placeholder]
    sources = [source_columns(random.ambiguity, given) for random in randoms]
    table = as_floats(samples, "samples").reshape(len(samples), -1)
    untouched = all(
        found is not None or random.ambiguity.samples is None
        for random, found in zip(randoms, sources)
    )
    if None in sources and (len(randoms) > 1 or randoms[0].size != table.shape[1]):
        raise unscorable("nothing says which columns belong to its random variables")
    rows = {r: samples if found is None else table[:, found] for r, found in zip(randoms, sources)}
    return model.objective_with(lambda term: sample_value(term, rows or samples)), untouched


def unscorable(reason: str = "its set does not hold the rows as they came") -> ModelError:
    return ModelError(
        f"The model cannot be scored on held-out rows: {reason}. Rescale or derive columns before "
        "you pass the samples, or pass score=, a function of (problem, held_out_samples)."
    )


def require_problem(built: Any) -> cp.Problem:
    if not isinstance(built, cp.Problem):
        raise ModelError(
            f"The model must return a cvxpy.Problem, but returned {shorten(repr(built))}."
        )
    return built


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
