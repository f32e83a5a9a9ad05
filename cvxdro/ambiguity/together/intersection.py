"""Choose the form in which two sets are intersected, or refuse the pair."""

from typing import Any

from cvxdro.ambiguity.base import Ambiguity
from cvxdro.ambiguity.by_pieces.moment import MomentAmbiguity
from cvxdro.ambiguity.together.facts import FACTS, WithFacts
from cvxdro.ambiguity.together.same_points import OnTheSamePoints
from cvxdro.errors import DataError, shorten


def intersection(first: Ambiguity, second: Ambiguity) -> Ambiguity:
    for each in (first, second):
        each.require_sound()
    _require_one_outcome(first, second)
    sets: list[Any] = [first.base_set, second.base_set]
    facts: list[Any] = [*first.facts, *second.facts]
    sets.sort(key=_suits_as_facts)
    if isinstance(sets[1], FACTS):
        return WithFacts(sets[0], [*facts, sets[1]])
    both = OnTheSamePoints(*sets)
    return WithFacts(both, facts) if facts else both


def _suits_as_facts(ambiguity: Any) -> int:
    """Rank a set by how little it asks of the other, if it is priced in the cost."""
    if not isinstance(ambiguity, FACTS):
        return 0
    if isinstance(ambiguity, MomentAmbiguity):
        return 1 if ambiguity.data.stated_support else 3
    return 1 if ambiguity.covers_its_support else 4 if ambiguity.has_affine_means else 2


def _require_one_outcome(first: Ambiguity, second: Ambiguity) -> None:
    shapes = [each.data.matrix or each.shape for each in (first, second)]
    if len({tuple(n for n in shape if n > 1) for shape in shapes}) > 1:
        raise DataError(
            f"The two sets have different columns: their outcomes have the shapes {shapes[0]} and "
            f"{shapes[1]}. Give both the same ones. For a fact about one column of many, write it "
            "as ExpectationAmbiguity(z, means=[z[0] == 27]), with z of the whole shape."
        )
    ours, theirs = first.data.columns, second.data.columns
    if (ours and second.has_lost_its_labels) or (theirs and first.has_lost_its_labels):
        raise DataError(
            "One set has named columns, and the other is a subclass that declares none. Set "
            "self.columns there to their names."
        )
    if ours and theirs and set(ours) != set(theirs):
        raise DataError(
            f"The two sets have different columns, {shorten(list(ours), 60)} and "
            f"{shorten(list(theirs), 60)}. Give both the same ones."
        )
