"""The report's tables of figures, as HTML and as text for a paper or a README."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dtmgrid.study.report.charts import Colours
from dtmgrid.study.report.markup import Markup, tag
from dtmgrid.study.scores import HEIGHT_MEASURES, LABEL_MEASURES, MEASURES, Measure
from dtmgrid.study.summary import OF_RUNS

COLUMNS = (
    MEASURES
    | OF_RUNS
    | {
        "unscored": Measure("Not scored", "%", 1),
        "iterations": Measure("Iterations", "", 0),
        "scenes": Measure("Scenes", "", 0),
    }
)
MAIN_COLUMNS = ("total_error", "kappa", "rmse", "bias", "nmad", "p90", "slope_rmse", "within_bound", *OF_RUNS, "scenes")
_HALVES = ((*HEIGHT_MEASURES,), (*LABEL_MEASURES, "unscored", *OF_RUNS, "iterations", "scenes"))
"""All columns would not fit side by side."""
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


def all_figures(groups: Mapping[str, pd.DataFrame], colours: Colours) -> list[Markup | None]:
    return [figures(groups, names, colours) for names in _HALVES]


def figures(groups: Mapping[str, pd.DataFrame], columns: Sequence[str], colours: Colours) -> Markup | None:
    """Under each heading, a row for each run. Columns with nothing in them are left out."""
    names = [name for name in columns if any(name in group and group[name].count() for group in groups.values())]
    if not names:
        return None
    titles = [tag("th", COLUMNS[name].title, tag("small", COLUMNS[name].unit or "\xa0")) for name in names]
    rows = []
    for heading, group in groups.items():
        rows += [tag("tr", tag("th", heading, colspan=len(names) + 1))] if heading else []
        rows += [
            tag("tr", run_heading(run, colours), [_cell(group, run, name) for name in names]) for run in group.index
        ]
    table = tag("table", tag("thead", tag("tr", tag("th"), titles)), tag("tbody", rows))
    return tag("div", table, class_="wide", style=f"max-width:{16 + 7 * len(names)}rem")


def run_heading(name: str, colours: Colours) -> Markup:
    return tag("th", tag("i", style=f"background:{colours[name]}"), name, scope="row")


def _cell(group: pd.DataFrame, run: str, name: str) -> Markup:
    if name not in group:
        return tag("td")
    values = group[name].astype(float)
    badness = -values if name == "kappa" else (values - (90 if name == "within_bound" else 0)).abs()
    best = name in MEASURES and badness[run] == badness.min() < badness.max()
    return tag("td", COLUMNS[name].format(values[run]), class_="best" if best else None)


def unscored(group: pd.DataFrame) -> pd.Series:
    labels, heights = (
        100 * group[f"{kind}_unscored"] / (group[f"{kind}_unscored"] + group[f"{kind}_scored"])
        for kind in ("labels", "heights")
    )
    return np.fmax(labels, heights)


def markdown(rows: Rows) -> str:
    escaped = [[re.sub(r"([\\|*_`<\[$])", r"\\\1", cell) for cell in row] for row in rows]
    escaped.insert(1, ["---", *["--:"] * (len(rows[0]) - 1)])
    return "".join(f"| {' | '.join(row)} |\n" for row in escaped)


def latex(rows: Rows) -> str:
    """It needs the booktabs package."""
    head, *body = (" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in rows)
    start = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
