"""The report's page, and its section for each scene."""

from collections.abc import Sequence
from itertools import cycle

import pandas as pd

from dtmgrid.study.report import charts, tables
from dtmgrid.study.report.maps import Maps, closed
from dtmgrid.study.report.markup import Markup, folded, page, tag
from dtmgrid.study.report.summary import Summary
from dtmgrid.study.scoring.marks import Marks
from dtmgrid.study.scoring.scores import MEASURES
from dtmgrid.study.trials.runs import Plan
from dtmgrid.study.trials.trial import Trial, TrialResult


class Report:
    """Each scene is drawn as it comes, so that no grids pile up."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._colours = {run.name: colour for run, colour in zip(plan.runs, cycle(charts.PALETTE))}
        self._scenes: dict[str, tuple[str, list[object]]] = {}

    def add_scene(
        self, name: str, trial: Trial | None, outcomes: Sequence[TrialResult], warnings: Sequence[str]
    ) -> None:
        """`trial` is None for a scene that couldn't be read."""
        failures = {f"{o.run.name} failed: {o.failure}" if trial else str(o.failure): 0 for o in outcomes if o.failure}
        parts: list[object] = [tag("p", text, class_="failure") for text in failures]
        if trial and (done := [outcome for outcome in outcomes if not outcome.failure]):
            cell, truth = trial.canvas.grid.cell, trial.height_reference
            reference = None if truth is None or isinstance(truth, Marks) else trial.canvas.heights(truth)
            parts.append(Maps(trial.surface, reference, cell, done).html())
            parts.append(charts.profiles_and_convergence(closed(trial.surface), reference, cell, done, self._colours))
        parts += [tag("p", f"Warning: {text}", class_="note") for text in warnings]
        self._scenes[name] = (_described(trial) if trial else "Could not be read", parts)

    def html(self, table: pd.DataFrame, pooled: pd.DataFrame) -> str:
        table = table.assign(unscored=tables.unscored(table))
        links = [tag("a", name, href=f"#scene-{number}") for number, name in enumerate(self._scenes)]
        counts = f"{_counted(len(self._plan.runs), 'run')} on {_counted(len(self._scenes), 'scene')}"
        remark = "" if table[list(MEASURES)].count().any() else "no reference, so no errors"
        summary = [_heading("Summary", remark), Summary(self._plan, table, pooled, self._colours).parts()]
        return page(
            "Bare-earth comparison",
            counts,
            tag("nav", tag("a", "Summary", href="#summary"), links),
            tag("main", tag("section", summary, id="summary"), self._sections(table), self._settings()),
        )

    def _sections(self, table: pd.DataFrame) -> list[Markup]:
        """A lone scene, and one with a failure, are open from the start."""
        sections = []
        for number, (name, (description, parts)) in enumerate(self._scenes.items()):
            rows = table[table["scene"] == name]
            done = rows[rows["failure"].isna()].set_index("run")
            figures = folded("Figures", tables.all_figures({"": done}, self._colours)) if len(done) else None
            is_open = len(self._scenes) == 1 or len(done) < len(rows)
            content = tag("div", parts, figures, id=f"scene-{number}")  # A link to it opens the fold.
            sections.append(tag("section", folded(_heading(name, description), content, open=is_open)))
        return sections

    def _settings(self) -> Markup:
        rows = []
        for run in self._plan.runs:
            settings = ", ".join(f"{name} = {value}" for name, value in run.settings.items() if value is not None)
            heading = tables.run_heading(run.name, self._colours)
            rows.append(tag("tr", heading, tag("td", settings if run.engine else "another tool's results")))
        return tag("section", folded(_heading("Settings", ""), tag("table", rows, class_="words")))


def _heading(title: str, description: str) -> Markup:
    return tag("h2", title, tag("small", description))


def _described(trial: Trial) -> str:
    grid = f"{trial.shape[1]:,} × {trial.shape[0]:,} cells"
    heights, labels = trial.height_reference, trial.label_reference
    if heights is None or labels is None:
        return f"{grid} · no reference"
    if heights is labels:
        return f"{grid} · against {heights.name}"
    return f"{grid} · heights against {heights.name}, labels against {labels.name}"


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
