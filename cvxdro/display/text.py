"""Keep a user's text as text, in LaTeX and in HTML. `drawing.literal` does so in pictures."""

import html
import itertools
import re
from typing import Any

import numpy as np

from cvxdro.inputs import Array
from cvxdro.tolerances import SOLVER_NOISE

SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Upsilon Phi Psi Omega"
GREEK = zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΥΦΨΩ", f"{SMALL_GREEK} {CAPITAL_GREEK}".split())

# Marks that LaTeX has only in mathematics.
SYMBOLS = {letter: "\\" + name for letter, name in GREEK}
SYMBOLS |= {"Σ": r"\sum", "∫": r"\int", "≤": r"\le", "≥": r"\ge", "∞": r"\infty", "‖": r"\|"}
SYMBOLS |= {"−": "-", "±": r"\pm", "√": r"\surd", "≈": r"\approx", "≠": r"\ne", "ᵀ": r"{}^\top"}
SYMBOLS |= {mark: "{}_" + plain for mark, plain in zip("₊₀₁₂₃₄₅₆₇₈₉", "+0123456789")}
SYMBOLS |= {mark: "{}^" + plain for mark, plain in zip("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")}

ESCAPES = {mark: "\\" + mark for mark in "&%$#_{}"}
ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
# LaTeX's default font has other marks in the places of these.
ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
ESCAPES |= {'"': r"\texttt{\char34}", "`": r"\textasciigrave{}"}


def as_latex(text: object) -> str:
    """Return LaTeX that prints this text on one line, and needs no package."""
    marks = (mark if mark.isprintable() else " " for mark in str(text))
    latex = "".join(
        f"${' '.join(SYMBOLS[mark] for mark in run)}$"
        if is_mathematics
        else "".join(ESCAPES.get(mark, mark) for mark in run)
        for is_mathematics, run in itertools.groupby(marks, SYMBOLS.__contains__)
    )
    latex = re.sub(r"([-',])(?=\1)", r"\1{}", latex)  # or two hyphens would become a dash
    # After \\ or \item, a leading [ or * would be read as that command's option.
    return "{}" + latex if latex.lstrip().startswith(("[", "*")) else latex


def as_html(text: object) -> str:
    r"""Return HTML that shows this text.

    A notebook looks for mathematics after $, \( and \begin, but not across the edge of an element.
    """
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(str(text)))


def as_numbers(array: Array) -> str:
    """Return an array on one short line, with 0 for a solver's noise."""
    clean = np.where(np.abs(array) > SOLVER_NOISE * np.abs(array).max(), array, 0.0)
    formats: Any = {"float_kind": "{:.6g}".format}
    return " ".join(np.array2string(clean, threshold=12, formatter=formats).split())
