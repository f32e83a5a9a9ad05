"""A set together with facts about means. A term prices those in its cost: see `modeling.priced`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro.ambiguity.base import Ambiguity, Step
from cvxdro.ambiguity.by_pieces.expectation import ExpectationAmbiguity
from cvxdro.ambiguity.by_pieces.moment import MomentAmbiguity
from cvxdro.ambiguity.coverage import PER_TERM, Coverage
from cvxdro.ambiguity.updating import EACH_BY_ITSELF
from cvxdro.errors import ModelError, shorten
from cvxdro.inputs import Support
from cvxdro.inputs.columns import positions_in
from cvxdro.inputs.observations import Observations

FACTS = (MomentAmbiguity, ExpectationAmbiguity)
ESTIMATED = "a moment that was estimated from samples is no fact, and may rule the truth out."


class WithFacts(Ambiguity):
    """The distributions of one set that also lie in some sets of moments or expectations.

    It keeps no copy of them, so it follows any later change, such as a new radius.
    """

    def __init__(
        self, base: Ambiguity, facts: Sequence[MomentAmbiguity | ExpectationAmbiguity]
    ) -> None:
        if getattr(base, "price", None) is not None:
            raise ModelError("A price on transport makes no set to intersect. Pass radius=.")
        self._base, self.facts = base, tuple(facts)
        self.parameters = [*dict.fromkeys(p for each in (base, *facts) for p in each.parameters)]
        self.stand_ins = [variable for each in (base, *facts) for variable in each.stand_ins]

    @property
    def base_set(self) -> Ambiguity:
        return self._base

    @property
    def members(self) -> list[Any]:
        return [*(each for part in (self._base, *self.facts) for each in part.members), self]

    def update(self, samples: ArrayLike, **per_row: Any) -> None:
        """Give the new rows to the set that the facts were added to."""
        if any(each.data.samples is not None for each in self.facts):
            raise ModelError(EACH_BY_ITSELF)
        self._base.update(samples, **per_row)

    @property
    def data(self) -> Observations:
        names = (each.data.columns for each in (self._base, *self.facts))
        return self._base.data.but(columns=next(filter(None, names), None))

    @property
    def possible_rows(self) -> Observations:
        return next((each for each in self.fitted_rows if each.samples is not None), self.data)

    @property
    def fitted_rows(self) -> list[Observations]:
        found, names = list(self._base.fitted_rows), self.data.columns
        for data in (each.data for each in self.facts):
            order = positions_in(data.columns, names, "The set")
            is_ready = order is None or data.samples is None
            found.append(data if is_ready else data.but(samples=np.take(data.samples, order, 1)))  # type: ignore[arg-type]
        return found

    @property
    def coverage(self) -> Coverage:
        """A fact that is true takes no true distribution out of the set, so its α stays."""
        known = self._base.coverage
        if known.kind == "none":
            return known
        if known.per_term:
            return known.voided(PER_TERM)
        if any(isinstance(each, MomentAmbiguity) and each.is_estimated for each in self.facts):
            return known.voided(ESTIMATED)
        stated = [f"{shorten(each.in_words(), 200)}, as you stated" for each in self.facts]
        assumptions = "; ".join(filter(None, [known.assumptions, *stated]))
        return known._replace(assumptions=assumptions, source=known.source or self._base)

    @property
    def has_lost_its_labels(self) -> bool:  # type: ignore[override]
        return self._base.has_lost_its_labels

    def require_sound(self) -> None:
        """Its sets were checked when they were joined."""

    def void_guarantee(self, reason: str) -> None:
        self._base.void_guarantee(reason)

    @property
    def support(self) -> Support:  # type: ignore[override]
        return self._base.support

    @property
    def shape(self) -> tuple[int, ...]:
        return self._base.shape

    @property
    def signs(self) -> tuple[bool, bool]:
        return self._base.signs

    @property
    def points(self) -> object:
        """Those of the set that the facts were added to, if it has any."""
        return self._base.points  # type: ignore[attr-defined]

    def derivation(self) -> list[Step]:
        return self._base.derivation()

    def __repr__(self) -> str:
        return " & ".join(map(repr, [self._base, *self.facts]))
