"""The guarantee of one set."""

from typing import NamedTuple

from cvxdro.bands.base import Band

TUNED = "the set's parameters were tuned on the samples, so the value is no bound."
ON_SCENARIOS = "a policy's scenarios are no independent draws. Use backtest for a bound."
PER_TERM = (
    "a divergence ball's radius bounds each cost without holding the true distribution, so its "
    "guarantee is lost in an intersection."
)


class Coverage(NamedTuple):
    """In what sense, how often and on what terms a set holds the true distribution."""

    kind: str = "none"  # or "finite-sample" or "asymptotic"
    alpha: float | None = None
    assumptions: str = ""
    source: object = None  # what was drawn, if not the set itself: sets on one band fail together
    per_term: bool = False  # whether each term on the set has its own chance alpha of failing
    void: str = ""  # why a guarantee that it had is gone

    @classmethod
    def of(cls, band: Band) -> "Coverage":
        return (
            cls(band.guarantee, band.alpha, band.assumptions, band)
            .in_one_sentence()
            .voided(band.void)
        )

    def in_one_sentence(self) -> "Coverage":
        """A user's own class may list its assumptions."""
        listed = [self.assumptions] if isinstance(self.assumptions, str) else self.assumptions
        return self._replace(assumptions="; ".join(listed or ()))

    def voided(self, reason: str) -> "Coverage":
        return self._replace(kind="none", void=reason) if reason else self
