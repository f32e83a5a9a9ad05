"""What a user can do when a solver fails, or its answer does not pass the check.

The program is rescaled before it is solved, so other units are no remedy. A cause is named only if
the model shows it.
"""

import numpy as np

from cvxdro.inputs.observations import Observations
from cvxdro.modeling.model import Model

REMOTE = 1e4  # deviations: outcomes or ends this far away use up a solver's digits


def advice_for(model: Model, is_rescaled: bool) -> str:
    """Return a sentence that recommends only what would take this model."""
    if not is_rescaled:
        return "Leave out solver=, and the program is rescaled for the default one."
    for random in model.random_variables:
        if cause := _remote_numbers(random.ambiguity.data, random.name()):
            return cause
    if model.has_integers:
        return "In x <= M * z use the smallest M that is true, and tighten any very wide bounds."
    if not model.obstacle_to_subgradients():
        return 'Use method="bundle", which solves no such program.'
    return 'Another solver may do better: "HIGHS" if the finite program is linear, else "SCS".'


def _remote_numbers(data: Observations, name: str) -> str:
    if data.outcomes is None:
        return ""
    centre, deviation = np.median(data.outcomes, axis=0), data.outcomes.std(axis=0)
    deviation = np.where(deviation > 0, deviation, np.inf)
    if (shift := np.max(np.abs(centre) / deviation)) > REMOTE:
        return (
            f"The samples of {name} are {shift:.2g} deviations from zero. Subtract a typical value "
            "from them, and from the decisions that they meet."
        )
    ends = np.array(data.stated_support or (centre, centre))
    reach = np.where(np.isfinite(ends), np.abs(ends - centre), 0.0) / deviation
    if reach.max() > REMOTE:
        return f"The support of {name} reaches {reach.max():.2g} deviations out. Narrow it."
    return ""
