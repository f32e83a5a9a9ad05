"""An explanation as sections, and how they print as text, in a notebook and in LaTeX."""

import html
import re
from dataclasses import dataclass
from typing import NamedTuple

from cvxdro.ambiguity.base import Step

SYMBOLS = {"λ": r"\lambda", "η": r"\eta", "β": r"\beta", "γ": r"\gamma", "θ": r"\theta"}
SYMBOLS |= {"ξ": r"\xi", "ρ": r"\rho", "σ": r"\sigma", "μ": r"\mu", "ν": r"\nu", "α": r"\alpha"}
SYMBOLS |= {"Σ": r"\sum", "∫": r"\int", "≤": r"\le", "≥": r"\ge", "∞": r"\infty", "‖": r"\|"}
SYMBOLS |= {"−": "-", "₊": "_+", "⁻": "^-", "⁺": "^+", "¹": "{}^1", "²": "{}^2", "ᵀ": r"^\top"}
SYMBOLS |= {"<": "<", ">": ">", "|": "|", "±": r"\pm", "√": r"\surd"}
ESCAPES = {mark: "\\" + mark for mark in "&%$#_{}"}
ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


class Section(NamedTuple):
    heading: str
    code: list[str]  # the user's own text, and tables
    steps: list[Step]
    notes: list[str]


@dataclass(frozen=True, repr=False)
class Explanation:
    """Text when printed, and mathematics in a notebook."""

    sections: list[Section]

    def __repr__(self) -> str:
        lines = []
        for heading, code, steps, notes in self.sections:
            lines += [heading, *(f"    {line}" for line in code)]
            for number, step in enumerate(steps, 1):
                lines += [f"  {number}. {step.title}:", f"       {step.text}"]
            lines += [*(f"  {note}" for note in notes), ""]
        return "\n".join(lines).rstrip()

    def _repr_html_(self) -> str:
        # The user's text goes only inside <pre>, where notebooks do not look for mathematics.
        parts = []
        for heading, code, steps, notes in self.sections:
            parts.append(f"<h4>{html.escape(heading)}</h4>")
            if code:
                parts.append("<pre>" + html.escape("\n".join(code)) + "</pre>")
            items = (f"<li>{html.escape(s.title)}: $${html.escape(s.latex)}$$</li>" for s in steps)
            parts += ["<ol>", *items, "</ol>"] if steps else []
            parts += [f"<p>{html.escape(note)}</p>" for note in notes]
        return "\n".join(parts)

    def latex(self) -> str:
        """Return LaTeX for the body of a paper or of slides. It needs the package amsmath."""
        parts = []
        for heading, code, steps, notes in self.sections:
            parts.append(rf"\paragraph{{{_typeset(heading)}}}\mbox{{}}")
            if code:
                lines = (_typeset(line).replace(" ", "~") or "~" for line in code)
                body = "\\\\{}\n".join(lines)
                parts += [r"\begin{flushleft}\ttfamily\small", body, r"\end{flushleft}"]
            items = (rf"\item {_typeset(step.title)}: \[ {step.latex} \]" for step in steps)
            parts += [r"\begin{enumerate}", *items, r"\end{enumerate}"] if steps else []
            parts += [_typeset(note) + "\n" for note in notes]
        return "\n".join(parts)


def _typeset(text: str) -> str:
    """Return plain text as LaTeX, with its Greek letters and its signs as mathematics."""
    marks = (ESCAPES.get(mark) or SYMBOLS.get(mark, mark) for mark in text)
    each = (f"\0{latex}\1" if mark in SYMBOLS else latex for mark, latex in zip(text, marks))
    return re.sub("[\0\1]", "$", "".join(each).replace("\1\0", " "))
