"""An explanation as sections, and how they print as text, in a notebook and in LaTeX."""

import html
from dataclasses import dataclass
from typing import NamedTuple

from cvxdro.ambiguity.base import Step
from cvxdro.display.text import as_html, as_latex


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
        parts = []
        for heading, code, steps, notes in self.sections:
            parts.append(f"<h4>{as_html(heading)}</h4>")
            if code:  # notebooks do not look for mathematics inside <pre>
                parts.append("<pre>" + html.escape("\n".join(code)) + "</pre>")
            items = (f"<li>{as_html(s.title)}: $${html.escape(s.latex)}$$</li>" for s in steps)
            parts += ["<ol>", *items, "</ol>"] if steps else []
            parts += [f"<p>{as_html(note)}</p>" for note in notes]
        return "\n".join(parts)

    def latex(self) -> str:
        """Return LaTeX for the body of a paper or of slides. It needs the package amsmath."""
        parts = []
        for heading, code, steps, notes in self.sections:
            parts.append(rf"\paragraph{{{as_latex(heading)}}}\mbox{{}}")
            if code:
                lines = (as_latex(line).replace(" ", "~") or "~" for line in code)
                body = "\\\\{}\n".join(lines)
                parts += [r"\begin{flushleft}\ttfamily\small", body, r"\end{flushleft}"]
            items = (rf"\item {as_latex(step.title)}: \[ {step.latex} \]" for step in steps)
            parts += [r"\begin{enumerate}", *items, r"\end{enumerate}"] if steps else []
            parts += [as_latex(note) + "\n" for note in notes]
        return "\n".join(parts)
