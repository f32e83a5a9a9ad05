"""The steps that `explain` prints for a Wasserstein ball."""

import numpy as np

from cvxdro.ambiguity.base import Step
from cvxdro.ambiguity.by_pieces.transport import Ball
from cvxdro.numerics.pieces import Pieces

BY_COLUMN = Step(
    "Here f is a sum of maxima in different columns, and each takes its own s",
    "s_i = Σ_j s_ij,   s_ij ≥ each piece of maximum j",
    r"s_i = \sum_j s_{ij}",
)
SCORE_STEPS = {
    1: Step(
        "Here f has a smooth loss L of a score aᵀξ + b, and only its steepest slope counts",
        "mean loss + r Lip(L) ‖a‖_*",
        r"\sum_i p_i L(a^\top \xi_i + b) + r\,\mathrm{Lip}(L)\,\|a\|_*",
    ),
    2: Step(
        "Here f is the square of a score aᵀξ + b, and λ can be solved for",
        "(root mean square + r ‖a‖_*)²",
        r"\Big( \sqrt{\sum_i p_i (a^\top \xi_i + b)^2} + r \|a\|_* \Big)^2",
    ),
    np.inf: Step(
        "Here f is a loss L of a score aᵀξ + b, which moves as far as it can",
        "Σ_i p_i max over ± of  L(aᵀξ_i + b ± r ‖a‖_*)",
        r"\sum_i p_i \max_\pm L(a^\top \xi_i + b \pm r \|a\|_*)",
    ),
}


def derivation(ball: Ball, radius: float) -> list[Step]:
    q = {1: "", 2: "²", np.inf: "∞"}[ball.order]
    power = "^2" * (ball.order == 2)
    start = Step(
        f"The worst case within distance r = {radius:g} of the "
        f"{len(ball.samples):,} samples, of order {ball.order:g} in the {ball.norm:g}-norm",
        "sup { E f  :  W(P, P_N) ≤ r },   f = max_k a_kᵀξ + b_k",
        r"\sup \{ \mathrm{E}\,f : W(P, P_N) \le r \}, \quad f = \max_k\ a_k^\top \xi + b_k",
    )
    lagrangian = Step(
        "Price the distance at λ; then each sample moves on its own",
        f"min over λ ≥ 0 of  r{q} λ + Σ_i p_i sup_ξ [ f(ξ) − λ ‖ξ − ξ_i‖{q} ]",
        rf"\min_{{\lambda \ge 0}}\ r{power}\lambda + \sum_i p_i \sup_\xi"
        rf"\ \big[ f(\xi) - \lambda \|\xi - \xi_i\|{power} \big]",
    )
    if ball.order == np.inf:
        lagrangian = Step(
            "Each sample moves on its own, by at most r",
            "Σ_i p_i sup { f(ξ)  :  ‖ξ − ξ_i‖ ≤ r }",
            r"\sum_i p_i \sup \{ f(\xi) : \|\xi - \xi_i\| \le r \}",
        )
    slope, latex, wall, wall_latex = "‖a_k‖_*", r"\|a_k\|_*", "", ""
    if ball.walled:
        slope, latex = "‖Cᵀγ_ik − a_k‖_*", r"\|C^\top \gamma_{ik} - a_k\|_*"
        wall, wall_latex = " + γ_ikᵀ(d − C ξ_i)", r" + \gamma_{ik}^\top (d - C\xi_i)"
    text, latex = {
        1: (f",  {slope} ≤ λ", rf",\ {latex} \le \lambda"),
        2: (f" + {slope}² / 4λ", rf" + {latex}^2 / 4\lambda"),
        np.inf: (f" + r {slope}", rf" + r {latex}"),
    }[ball.order]
    spent = ("", "") if ball.order == np.inf else (f"r{q} λ + ", rf"r{power}\lambda + ")
    finite = Step(
        "The finite program in DCP form"
        + ", with γ ≥ 0 for the support C ξ ≤ d" * ball.walled
        + ", which has rλ as one variable" * (ball.order == 2 and radius > 0),
        f"min {spent[0]}pᵀs  subject to  s_i ≥ b_k + a_kᵀξ_i{wall}{text}",
        rf"\min\ {spent[1]}p^\top s \quad \text{{s.t.}} \quad s_i \ge b_k + a_k^\top \xi_i"
        + wall_latex
        + latex,
    )
    return [start, lagrangian, finite]


def at_a_price(ball: Ball, price: str) -> list[Step]:
    q, power = ("²", "^2") if ball.order == 2 else ("", "")
    start = Step(
        f"The worst case around the {len(ball.samples):,} samples, where transport in the "
        f"{ball.norm:g}-norm has the price λ = {price}. Each sample moves on its own",
        f"Σ_i p_i sup_ξ [ f(ξ) − λ ‖ξ − ξ_i‖{q} ],   f = max_k a_kᵀξ + b_k",
        rf"\sum_i p_i \sup_\xi \big[ f(\xi) - \lambda \|\xi - \xi_i\|{power} \big]",
    )
    title, text, latex = derivation(ball, 0.0)[-1]
    return [
        start,
        Step(title, text.replace(f"r{q} λ + ", ""), latex.replace(rf"r{power}\lambda + ", "")),
    ]


def remarks(order: float, pieces: Pieces) -> list[Step]:
    if pieces.loss:
        return [SCORE_STEPS[order]]
    return [SCORE_STEPS[1]] * pieces.smooth + [BY_COLUMN] * (len(pieces.owner) > 1)
