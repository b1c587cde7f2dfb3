"""The report's first section: the verdict, then the charts, with the detail folded away."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dtmgrid.study.report import charts, exports, tables
from dtmgrid.study.report.markup import Markup, download, folded, tag
from dtmgrid.study.scoring.scores import MEASURES
from dtmgrid.study.trials.differences import HEADLINES, in_words
from dtmgrid.study.trials.runs import Plan
from dtmgrid.study.trials.table import coverage_note, means
from dtmgrid.study.trials.verdict import verdict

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


@dataclass(frozen=True)
class Summary:
    plan: Plan
    table: pd.DataFrame
    pooled: pd.DataFrame
    colours: charts.Colours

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

    @cached_property
    def _means(self) -> pd.DataFrame:
        return means(self.table)

    @cached_property
    def _headlines(self) -> list[str]:
        return [name for name in HEADLINES if verdict(self.table, name)]

    @cached_property
    def _differences(self) -> list[Mapping[str, Any]]:
        return [row for name in HEADLINES for row in self.table.attrs["differences"] if row["measure"] == name]

    @property
    def _against_baseline(self) -> list[Mapping[str, Any]]:
        return [row for row in self._differences if row["against"] == self.plan.baseline]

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
            download(exports.markdown(rows).encode(), "text/markdown;charset=utf-8", "summary.md", "Save as Markdown"),
            download(exports.latex(rows).encode(), "application/x-tex;charset=utf-8", "summary.tex", "Save as LaTeX"),
        )

    def _charts(self) -> list[object]:
        parts: list[object] = []
        if not (classes := pd.DataFrame(self.table.attrs["by"])).empty:
            shown = [name for name in ("rmse", "p90", "total_error") if classes[name].count()]
            classes = classes.astype(dict.fromkeys(MEASURES, float))
            groups = {str(name): rows.set_index("run") for name, rows in classes.groupby("class", sort=False)}
            parts += [tag("h3", "By class, pooled over scenes"), charts.by_class(classes, shown, self.colours)]
            parts.append(folded("The figures of each class", tables.all_figures(groups, self.colours)))
        shown = [name for name in ("type_i", "type_ii", "total_error", "rmse") if self.table[name].count()]
        for setting in dict.fromkeys(name for run in self.plan.runs for name in run.swept):
            if chart := charts.sweep(self._means, self.plan.runs, setting, shown):
                parts += [tag("h3", f"As {setting} varies"), chart]
        if "type_i" in shown and "type_ii" in shown:
            chart = charts.type_i_against_ii(self.table, self._means, self.plan.runs, self.colours)
            parts += [tag("h3", "Type I against type II"), chart]
        if self.table["scene"].nunique() > 1 and self._headlines:
            parts += [tag("h3", "By scene"), charts.by_scene(self.table, self._headlines, self.colours)]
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
