"""How a band is built: for the shape-restricted one, its intervals and its two programs."""

from cvxdro.ambiguity.base import Step
from cvxdro.bands.base import Band
from cvxdro.bands.shape_restricted import ShapeRestrictedBand
from cvxdro.display.tables import Table
from cvxdro.reformulation.pages import Section

PROGRAMS = [
    Step(
        "To bound the density at t, cut the support at t, at the mode and at the intervals' ends. "
        "The heights β of a step density on those cells, of widths w, must meet",
        "β rises up to the mode and falls after it,  0 ≤ β ≤ U,  Σ w β = 1,  "
        "c⁻_j ≤ Σ over I_j of w β ≤ c⁺_j",
        r"\begin{gathered} \beta_1 \le \dots \le \beta_m,\quad \beta_{m+1} \ge \dots \ge \beta_n,"
        r"\quad 0 \le \beta \le U, \\ \sum_k w_k \beta_k = 1,\quad"
        r" c_j^- \le \sum_{k \in I_j} w_k \beta_k \le c_j^+ \end{gathered}",
    ),
    Step(
        "The lower density is the least height of the cell beside t that lies away from the mode",
        "l(t) = min β_outer",
        r"l(t) = \min\ \beta_\text{outer}",
    ),
    Step(
        "The upper density is the greatest height of the cell on the other side of t",
        "u(t) = max β_inner",
        r"u(t) = \max\ \beta_\text{inner}",
    ),
]


def sections_of(band: Band) -> list[Section]:
    found = [Section("The band", [repr(band)], [], [])]
    if isinstance(band, ShapeRestrictedBand):
        found += [_intervals(band), Section("The two linear programs", [], PROGRAMS, _notes(band))]
    chance = {"finite-sample": "at least", "asymptotic": "tending to"}.get(band.guarantee)
    promise = f"None: {band.void or 'the band has no stated chance of holding the density.'}"
    if chance and not band.void:
        promise = (
            f"With probability {chance} {1 - (band.alpha or 0):.6g} over the samples, the true "
            "density lies inside the band everywhere."
        )
    return [
        *found,
        Section("The guarantee", [], [], [promise, f"It assumes that {band.assumptions}."]),
    ]


def _intervals(band: ShapeRestrictedBand) -> Section:
    names = ("from", "to", "least mass", "most mass")
    rows = (map(float, [*ends, *bounds]) for ends, bounds in zip(band.intervals, band.mass_bounds))
    note = (
        "Whatever the density, the probability between two sorted samples has a Beta distribution. "
        "The bounds c⁻ and c⁺ are simulated, so that all of them hold together."
    )
    if band.densities.known.budget:
        note += " The deviations of all intervals also share one budget, so few can be near theirs."
    table = repr(Table(dict(zip(names, row)) for row in rows))
    return Section(f"The {len(band.intervals)} intervals", table.split("\n"), [], [note])


def _notes(band: ShapeRestrictedBand) -> list[str]:
    low, high = band.mode_range
    notes = ['band.program(t, "lower") and band.program(t, "upper") return them in CVXPY.']
    if high - low > (band.resolution or 0.0) * 1.5:
        notes.append(
            f"The mode may lie anywhere from {low:.4g} to {high:.4g}, so the band is the widest "
            "over those modes. Pass one of them to band.program as mode=."
        )
    if band.discrete:
        notes.append("A count is spread over its step, and a point mass is outside the shape.")
    return notes
