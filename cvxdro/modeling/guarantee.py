"""What a model's own sets promise together."""

from typing import NamedTuple

from cvxdro.modeling.model import Model


class Guarantee(NamedTuple):
    kind: str
    reason: str = ""  # why there is none
    alpha: float = 1.0
    assumptions: tuple[str, ...] = ()


def guarantee_of(model: Model) -> Guarantee:
    parts = [part for term in model.all_terms for part in term.parts if not part.random.placeholder]
    if not parts:
        return Guarantee("none", "the model has no worst-case term.")
    if model.tuned:
        return Guarantee(
            "none", "the set's parameters were tuned on the samples, so the value is no bound."
        )
    sets = [part.ambiguity for part in parts]
    assumed = [text for own in sets for text in own.assumptions.split("; ") if text]
    for own in sets:
        if own.guarantee == "none":
            reason = f"{own!r} has no stated chance of holding the true distribution."
            return Guarantee("none", reason, assumptions=tuple(dict.fromkeys(assumed)))
    risks = {
        id(part if part.ambiguity.risk_per_term else part.ambiguity.evidence): part.ambiguity.alpha
        for part in parts
    }
    alpha = sum(risk or 0.0 for risk in risks.values())
    if alpha >= 1:
        return Guarantee("none", f"the sets' chances of missing add up to {alpha:.3g}.")
    general = ["the samples are independent"] * (alpha > 0)
    general += ["the support holds every outcome"] * any(not own.risk_per_term for own in sets)
    exact = all(own.guarantee == "finite-sample" for own in sets)
    kind = "finite-sample" if exact else "asymptotic"
    return Guarantee(kind, "", alpha, tuple(dict.fromkeys([*general, *assumed])))
