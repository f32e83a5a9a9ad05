"""The finite program as an ordinary CVXPY problem."""

import cvxpy as cp

from cvxdro.ambiguity import abilities
from cvxdro.errors import ModelError, shorten
from cvxdro.modeling.model import Model
from cvxdro.reformulation import finite_program, size


def reformulate(problem: cp.Problem) -> cp.Problem:
    """Return the same problem with each worst case replaced by its dual, for any solver to take.

    It is on your own variables and parameters, stays right when they change, and is DPP wherever
    your cost is. For an unknown mode it has a dual for every mode, so it is larger than what
    "saa" solves. CVXPY solves it as it stands: nothing rescales it or checks the answer. It
    does not follow a later `update` of a set.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem with worst-case terms.

    Returns
    -------
    cvxpy.Problem
        A plain convex problem, which has not been solved.

    See Also
    --------
    explain : Shows how it is derived.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> x, xi = cp.Variable(), dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]))
    >>> plain = dro.reformulate(cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi)))))
    >>> print(round(plain.solve(solver=cp.HIGHS), 4), round(float(x.value), 4))
    1.6667 2.0
    """
    model = Model(problem, symbolic=True)
    for given in (each for ambiguity in model.sets for each in ambiguity.inputs):
        raise ModelError(
            f"reformulate cannot keep a problem right as {shorten(given, 40)} changes, since a "
            "mean, a covariance or a weight shapes the whole set. Pass its .value to the set."
        )
    size.require_room(
        model, {part: len(abilities.all_cases(part.ambiguity)) for part in model.parts}
    )
    finite = finite_program.apply(model, symbolic=True)[0]
    finite_program.name_variables(finite, model)
    loss = finite.objective.expr
    return cp.Problem(
        cp.Minimize(loss) if model.sense > 0 else cp.Maximize(-loss), finite.constraints
    )
