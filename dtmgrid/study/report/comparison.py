"""A comparison's page: the verdict and the charts, then each scene, with the detail folded away."""

from collections.abc import Sequence
from itertools import cycle

import pandas as pd

from dtmgrid.study.plan import Plan
from dtmgrid.study.report import charts, tables
from dtmgrid.study.report.maps import Maps, closed
from dtmgrid.study.report.markup import Markup, download, folded, page, tag
from dtmgrid.study.scores import MEASURES
from dtmgrid.study.summary import HEADLINES, coverage_note, in_words, means, verdict
from dtmgrid.study.terrains import Marks
from dtmgrid.study.trial import Trial, TrialResult

_DEFINITIONS = (
    "Type I error is the share of true ground labelled as object, and type II the share of true objects labelled as "
    "ground. Height errors are the result minus the reference. Mean distance is to the nearest point of the result's "
    "surface. Covered is where the scene stands over 1.5 m above the reference. Within bound is the share of errors "
    "within the run's own uncertainty, which aims at 90%. Not scored is the larger of the shares of labels and of "
    "heights that one side lacks. Time is the engine's, without gridding points or writing. The best figure of a "
    "column is bold."
)
_PAIRED = (
    "Runs are compared scene by scene, and the interval comes from resampling the scenes. Where it includes 0, other "
    "scenes of this kind could well turn the order around."
)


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


class Summary:
    def __init__(self, plan: Plan, table: pd.DataFrame, pooled: pd.DataFrame, colours: charts.Colours) -> None:
        self.plan, self.table, self.pooled, self.colours, self._means = plan, table, pooled, colours, means(table)
        self._headlines = [name for name in HEADLINES if verdict(table, name)]
        self._differences = [row for name in HEADLINES for row in table.attrs["differences"] if row["measure"] == name]
        self._against_baseline = [row for row in self._differences if row["against"] == plan.baseline]

    def parts(self) -> list[object]:
        parts: list[object] = [tag("p", verdict(self.table, name), class_="verdict") for name in self._headlines]
        if note := coverage_note(self.table):
            parts.append(tag("p", note, class_="failure"))
        if failed := self.table["failure"].count():
            text = f"{failed} of {len(self.table)} results failed and are left out: see each scene for the cause."
            parts.append(tag("p", text, class_="failure"))
        if self._against_baseline:
            chart = charts.intervals(self._against_baseline, self.plan.baseline, self.colours)
            parts += [tag("h3", "Mean differences, with 95% intervals"), chart, tag("p", _PAIRED, class_="note")]
        parts += [tag("h3", "Mean over scenes"), tables.figures({"": self._means}, tables.MAIN_COLUMNS, self.colours)]
        return [*parts, self._exports(), self._charts(), self._details()]

    def _exports(self) -> Markup:
        columns = {"Run": list(self._means.index)}
        for name in (name for name in tables.MAIN_COLUMNS if self._means[name].count()):
            about = tables.COLUMNS[name]
            columns[about.heading] = list(map(about.format, self._means[name]))
            if found := {row["run"]: in_words(row)[2] for row in self._against_baseline if row["measure"] == name}:
                found[self.plan.baseline] = "baseline"
                columns[f"Δ {about.title} (95% interval)"] = [found.get(run, "–") for run in self._means.index]
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        return tag(
            "p",
            download(tables.markdown(rows).encode(), "text/markdown;charset=utf-8", "summary.md", "Save as Markdown"),
            download(tables.latex(rows).encode(), "application/x-tex;charset=utf-8", "summary.tex", "Save as LaTeX"),
        )

    def _charts(self) -> list[object]:
        parts: list[object] = []
        if not (classes := pd.DataFrame(self.table.attrs["by"])).empty:
            shown = [name for name in ("rmse", "p90", "total_error") if classes[name].count()]
            classes = classes.astype(dict.fromkeys(MEASURES, float))
            groups = {str(name): rows.set_index("run") for name, rows in classes.groupby("class", sort=False)}
            parts += [tag("h3", "By class, pooled over scenes"), charts.bars(classes, "class", shown, self.colours)]
            parts.append(folded("The figures of each class", tables.all_figures(groups, self.colours)))
        shown = [name for name in ("type_i", "type_ii", "total_error", "rmse") if self.table[name].count()]
        for setting in dict.fromkeys(name for run in self.plan.runs for name in run.swept):
            if chart := charts.sweep(self._means, self.plan.runs, setting, shown):
                parts += [tag("h3", f"As {setting} varies"), chart]
        if "type_i" in shown and "type_ii" in shown:
            chart = charts.type_i_against_ii(self.table, self._means, self.plan.runs, self.colours)
            parts += [tag("h3", "Type I against type II"), chart]
        if self.table["scene"].nunique() > 1 and self._headlines:
            parts += [tag("h3", "By scene"), charts.bars(self.table, "scene", self._headlines, self.colours)]
        return parts

    def _details(self) -> list[Markup]:
        if not self.table[list(MEASURES)].count().any():
            return []
        pooled = self.pooled.assign(unscored=tables.unscored(self.pooled))
        groups = {"Mean over scenes": self._means, "Pooled over all points and cells": pooled}
        parts = [
            folded("Every measure", tables.all_figures(groups, self.colours), tag("p", _DEFINITIONS, class_="note"))
        ]
        rows = [
            tag("tr", tag("th", pair, scope="row"), [tag("td", text) for text in rest])
            for pair, *rest in map(in_words, self._differences)
        ]
        return parts + [folded("Every pair of runs", tag("table", rows, class_="words"))] * bool(rows)
