"""A comparison's page: the verdict and the charts, then each scene, with the detail folded away."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dtmgrid.study.plan import Plan
from dtmgrid.study.report import charts
from dtmgrid.study.report.charts import closed, maps
from dtmgrid.study.report.markup import Markup, download, folded, latex, markdown, page, table, tag
from dtmgrid.study.scores import MEASURES, OF_HEIGHTS, OF_LABELS
from dtmgrid.study.summary import COLUMNS, HEADLINES, OF_RUNS, as_text, coverage_note, filled, in_words, means, verdict
from dtmgrid.study.terrains import Terrain
from dtmgrid.study.trial import Outcome, Trial, as_table

_MAIN = ("total_error", "kappa", "rmse", "bias", "nmad", "p90", "slope_rmse", "within_bound", *OF_RUNS, "scenes")
_HALVES = (OF_HEIGHTS, (*OF_LABELS, "unscored", *OF_RUNS, "iterations", "scenes"))
"""All columns would not fit side by side."""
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

    def __init__(self, plan: Plan, scenes: int) -> None:
        self._plan, self._is_lone, self._scenes = plan, scenes == 1, dict[str, Markup]()
        self._colours = {run.name: colour for run, colour in zip(plan.runs, cycle(charts.PALETTE))}

    def add_scene(self, trial: Trial | None, outcomes: Sequence[Outcome], warnings: Sequence[str]) -> None:
        """`trial` is None for a scene that couldn't be read. A lone scene, and one with a failure, start unfolded."""
        failed = [f"{one.run.name} failed: {one.failure}" if trial else one.failure for one in outcomes if one.failure]
        parts = [tag("p", text, class_="failure") for text in dict.fromkeys(failed)]
        if trial and (done := [outcome for outcome in outcomes if not outcome.failure]):
            cell, truth = trial.canvas.grid.cell, trial.height_reference
            reference = trial.canvas.heights(truth) if isinstance(truth, Terrain) else None
            parts.append(maps(trial.surface, reference, cell, done))
            parts.append(charts.profiles(closed(trial.surface), reference, cell, done, self._colours))
            parts.append(folded("Figures", self._figures({"": as_table([one.row() for one in done]).set_index("run")})))
        parts += [tag("p", f"Warning: {text}", class_="note") for text in warnings]
        heading = tag("h2", outcomes[0].scene, tag("small", _described(trial) if trial else "Could not be read"))
        content = tag("div", parts, id=f"scene-{len(self._scenes)}")  # A link to it opens the fold.
        self._scenes[outcomes[0].scene] = tag("section", folded(heading, content, open=self._is_lone or bool(failed)))

    def html(self, results: pd.DataFrame, pooled: pd.DataFrame, pairs: list[Any], classes: pd.DataFrame) -> str:
        """`pairs` are the `differences`, and `classes` the pooled rows `by_class`."""
        runs, mean, is_scored = self._plan.runs, means(results), bool(filled(results, MEASURES))
        pairs = [row for name in HEADLINES for row in pairs if row["measure"] == name]
        summary = [tag("h2", "Summary", tag("small", "" if is_scored else "no reference, so no errors"))]
        summary += [*self._verdicts(results, mean, pairs), *self._charts(results, mean, classes)]
        if is_scored:
            figures = self._figures({"Mean over scenes": mean, "Pooled over all points and cells": pooled})
            summary.append(folded("Every measure", figures, tag("p", _DEFINITIONS, class_="note")))
        if pairs:
            rows = [("Runs", "Measure", "Difference (95% interval)", ""), *map(in_words, pairs)]
            summary.append(folded("Every pair of runs", table(rows, of_words=True)))
        settings = [("Run", "Settings")]
        for run in runs:
            text = ", ".join(f"{name} = {value}" for name, value in run.settings.items() if value is not None)
            settings.append((self._name(run.name), text if run.engine else "another tool's results"))
        last = tag("section", folded(tag("h2", "Settings"), table(settings, of_words=True)))
        links = [tag("a", name, href=f"#scene-{number}") for number, name in enumerate(self._scenes)]
        return page(
            "Bare-earth comparison",
            f"{len(runs)} run{'s' * (len(runs) > 1)} on {len(links)} scene{'s' * (len(links) > 1)}",
            tag("nav", tag("a", "Summary", href="#summary"), links),
            tag("main", tag("section", summary, id="summary"), self._scenes.values(), last),
        )

    def _verdicts(self, results: pd.DataFrame, mean: pd.DataFrame, pairs: list[Any]) -> Iterator[Markup]:
        """Which run is best and how surely, and the table of means, which can be saved with its intervals."""
        baseline = self._plan.baseline
        yield from (tag("p", text, class_="verdict") for name in HEADLINES if (text := verdict(results, name)))
        if note := coverage_note(results):
            yield tag("p", note, class_="failure")
        if failed := results["failure"].count():
            text = f"{failed} of {len(results)} results failed and are left out: see each scene for the cause."
            yield tag("p", text, class_="failure")
        if pairs := [row for row in pairs if row["against"] == baseline]:
            yield tag("h3", "Mean differences, with 95% intervals")
            yield from (charts.intervals(pairs, baseline, self._colours), tag("p", _PAIRED, class_="note"))
        yield from (tag("h3", "Mean over scenes"), *self._figures({"": mean}, [_MAIN]))
        rows = as_text(mean.rename_axis("Run"), _MAIN)
        for name in dict.fromkeys(row["measure"] for row in pairs):
            found = {baseline: "baseline"} | {row["run"]: in_words(row)[2] for row in pairs if row["measure"] == name}
            column = [f"Δ {MEASURES[name].title} (95% interval)", *(found.get(run, "–") for run in mean.index)]
            at = rows[0].index(MEASURES[name].heading) + 1
            rows = [[*row[:at], text, *row[at:]] for row, text in zip(rows, column, strict=True)]
        as_markdown = download(markdown(rows).encode(), "text/markdown;charset=utf-8", "summary.md", "Save as Markdown")
        as_latex = download(latex(rows).encode(), "application/x-tex;charset=utf-8", "summary.tex", "Save as LaTeX")
        yield tag("p", as_markdown, as_latex)

    def _charts(self, results: pd.DataFrame, mean: pd.DataFrame, classes: pd.DataFrame) -> Iterator[Markup]:
        runs, colours = self._plan.runs, self._colours
        if shown := filled(classes, ("rmse", "p90", "total_error")):
            classes = classes.astype(dict.fromkeys(MEASURES, float))
            groups = {str(name): rows.set_index("run") for name, rows in classes.groupby("class", sort=False)}
            yield from (tag("h3", "By class, pooled over scenes"), charts.bars(classes, "class", shown, colours))
            yield folded("The figures of each class", self._figures(groups))
        shown = filled(results, ("type_i", "type_ii", "total_error", "rmse"))
        for setting in dict.fromkeys(name for run in runs for name in run.swept):
            if chart := charts.sweep(mean, runs, setting, shown):
                yield from (tag("h3", f"As {setting} varies"), chart)
        if "type_i" in shown and "type_ii" in shown:
            yield from (tag("h3", "Type I against type II"), charts.type_i_against_ii(results, mean, runs, colours))
        if not self._is_lone and (shown := filled(results, HEADLINES)):
            yield from (tag("h3", "By scene"), charts.bars(results, "scene", shown, colours))

    def _figures(self, groups: Mapping[str, pd.DataFrame], tables: Sequence[Any] = _HALVES) -> Iterator[Markup]:
        """A table for each set of columns, with a row for each run under each group's heading."""
        everything = _with_unscored(pd.concat(groups))
        for names in filter(None, (filled(everything, names) for names in tables)):
            titles = (tag("span", COLUMNS[name].title, tag("small", COLUMNS[name].unit or "\xa0")) for name in names)
            rows = [["", *titles]]
            for heading, group in everything.groupby(level=0, sort=False):
                columns = (_cells(group[name].astype(float), name) for name in names)
                rows += [[heading]] if heading else []
                rows += map(list, zip(map(self._name, groups[heading].index), *columns, strict=True))
            yield table(rows)

    def _name(self, run: str) -> Markup:
        return tag("span", tag("i", style=f"background:{self._colours[run]}"), run)


def _cells(values: pd.Series, name: str) -> list[str]:
    """The best of a measure is bold."""
    badness = -values if name == "kappa" else (values - (90 if name == "within_bound" else 0)).abs()
    best = (badness == badness.min()) & (name in MEASURES and badness.min() < badness.max())
    texts = map(COLUMNS[name].format, values)
    return [tag("b", text) if is_best else text for text, is_best in zip(texts, best, strict=True)]


def _with_unscored(rows: pd.DataFrame) -> pd.DataFrame:
    if "labels_scored" not in rows:
        return rows
    labels, heights = (rows[[f"{kind}_unscored", f"{kind}_scored"]] for kind in ("labels", "heights"))
    return rows.assign(unscored=np.fmax(*(100 * one.iloc[:, 0] / one.sum(axis=1) for one in (labels, heights))))


def _described(trial: Trial) -> str:
    (rows, cols), heights, labels = trial.dsm.grid.shape, trial.height_reference, trial.label_reference
    if heights and labels and heights is not labels:
        return f"{cols:,} × {rows:,} cells · heights against {heights.name}, labels against {labels.name}"
    return f"{cols:,} × {rows:,} cells · {f'against {heights.name}' if heights else 'no reference'}"
