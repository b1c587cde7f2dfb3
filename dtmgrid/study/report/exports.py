"""The summary as text for a paper or a README."""

import re
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]
"""The first holds the headings."""

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "°": r"\textdegree{}",
    "–": "--",
    "[": "{[}",
    "Δ": r"$\Delta$",
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
}


def markdown(rows: Rows) -> str:
    escaped = [[re.sub(r"([\\|*_`<\[$])", r"\\\1", cell) for cell in row] for row in rows]
    escaped.insert(1, ["---", *["--:"] * (len(rows[0]) - 1)])
    return "".join(f"| {' | '.join(row)} |\n" for row in escaped)


def latex(rows: Rows) -> str:
    """It needs the booktabs package."""
    head, *body = (" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in rows)
    start = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
