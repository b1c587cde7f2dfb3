"""The report's sections and tables."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import cycle

import numpy as np
import pandas as pd

from dtmgrid.study.report import charts
from dtmgrid.study.report.maps import Maps, closed
from dtmgrid.study.report.markup import Markup, tag
from dtmgrid.study.scoring.scores import MEASURES, Measure
from dtmgrid.study.trials.differences import HEADLINES, in_words
from dtmgrid.study.trials.runs import Run
from dtmgrid.study.trials.table import means
from dtmgrid.study.trials.trial import Outcome, Trial
from dtmgrid.version import __version__

_COLUMNS = MEASURES | {
    "unscored": Measure("Not scored", "%", 1),
    "seconds": Measure("Time", "s", 1),
    "iterations": Measure("Iterations", "", 0),
    "scenes": Measure("Scenes", "", 0),
}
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

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = runs
        self._colours = {run.name: colour for run, colour in zip(runs, cycle(charts.PALETTE))}
        self._scenes: dict[str, tuple[str, list[object]]] = {}

    def add_scene(self, name: str, trial: Trial | None, outcomes: Sequence[Outcome], warnings: Sequence[str]) -> None:
        """`trial` is None for a scene that couldn't be read."""
        failures = {f"{o.run.name} failed: {o.failure}" if trial else str(o.failure): 0 for o in outcomes if o.failure}
        parts: list[object] = [tag("p", text, class_="failure") for text in failures]
        if trial and (done := [outcome for outcome in outcomes if not outcome.failure]):
            cell, truth = trial.canvas.cell, trial.height_reference
            reference = None if truth is None else trial.canvas.heights(truth)
            parts.append(Maps(trial.surface, reference, cell, done).html())
            parts.append(charts.profiles_and_convergence(closed(trial.surface), reference, cell, done, self._colours))
        parts += [tag("p", f"Warning: {text}", class_="note") for text in warnings]
        self._scenes[name] = (_described(trial) if trial else "Could not be read", parts)

    def html(self, table: pd.DataFrame, pooled: pd.DataFrame) -> str:
        table = table.assign(unscored=_unscored(table))
        links = [tag("a", name, href=f"#scene-{number}") for number, name in enumerate(self._scenes)]
        counts = f"{_counted(len(self._runs), 'run')} on {_counted(len(self._scenes), 'scene')}"
        head = [
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("title", f"dtmgrid comparison: {counts}"),
            tag("style", Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
        ]
        body = [
            tag("header", tag("h1", "Bare-earth comparison"), tag("p", f"{counts} · dtmgrid {__version__}")),
            tag("nav", tag("a", "Summary", href="#summary"), links),
            tag("main", self._summary(table, pooled), self._sections(table), self._settings()),
        ]
        return "<!doctype html>\n" + tag("html", tag("head", head), tag("body", body), lang="en")

    def _summary(self, table: pd.DataFrame, pooled: pd.DataFrame) -> Markup:
        mean = means(table)
        measures = [name for name in MEASURES if table[name].notna().any()]
        groups = {"Mean over scenes": mean}
        if measures:
            groups["Pooled over all points and cells"] = pooled.assign(unscored=_unscored(pooled))
        parts: list[object] = [self._table(groups), tag("p", _DEFINITIONS, class_="note") if measures else None]
        if failed := table["failure"].count():
            text = f"{failed} of {len(table)} results failed and are left out: see each scene for the cause."
            parts.insert(0, tag("p", text, class_="failure"))
        if rows := [in_words(row) for row in table.attrs["differences"] if row["measure"] in HEADLINES]:
            cells = [
                tag("tr", tag("th", pair, scope="row"), [tag("td", text) for text in rest]) for pair, *rest in rows
            ]
            parts += [tag("h3", "Mean differences, with 95% intervals"), tag("table", cells, class_="words")]
            parts.append(tag("p", _PAIRED, class_="note"))
        for setting in dict.fromkeys(name for run in self._runs for name in run.swept):
            shown = [name for name in ("type_i", "type_ii", "total_error", "rmse") if name in measures]
            if chart := charts.sweep(mean, self._runs, setting, shown):
                parts += [tag("h3", f"As {setting} varies"), chart]
        if len(self._scenes) > 1 and (headline := [name for name in HEADLINES if name in measures]):
            parts += [tag("h3", "By scene"), charts.by_scene(table, headline, self._colours)]
        return _section("summary", "Summary", "" if measures else "no reference, so no errors", parts)

    def _sections(self, table: pd.DataFrame) -> list[Markup]:
        sections = []
        for number, (name, (description, parts)) in enumerate(self._scenes.items()):
            rows = table[(table["scene"] == name) & table["failure"].isna()].set_index("run")
            sections.append(
                _section(f"scene-{number}", name, description, [self._table({"": rows}) if len(rows) else None, parts])
            )
        return sections

    def _settings(self) -> Markup:
        rows = []
        for run in self._runs:
            settings = ", ".join(f"{name} = {value}" for name, value in run.settings.items() if value is not None)
            rows.append(tag("tr", self._run_heading(run.name), tag("td", settings if run.engine else "given as DTMs")))
        return _section("settings", "Settings", "", [tag("table", rows, class_="words")])

    def _table(self, groups: Mapping[str, pd.DataFrame]) -> Markup:
        """Under each heading, a row for each run. Columns with nothing in them are left out."""
        names = [name for name in _COLUMNS if any(name in group and group[name].count() for group in groups.values())]
        titles = [tag("th", _COLUMNS[name].title, tag("small", _COLUMNS[name].unit or "\xa0")) for name in names]
        rows = []
        for heading, group in groups.items():
            rows += [tag("tr", tag("th", heading, colspan=len(names) + 1))] if heading else []
            rows += [
                tag("tr", self._run_heading(run), [_cell(group, run, name) for name in names]) for run in group.index
            ]
        table = tag("table", tag("thead", tag("tr", tag("th"), titles)), tag("tbody", rows))
        return tag("div", table, class_="wide", style=f"max-width:{14 + 6 * len(names)}rem")

    def _run_heading(self, name: str) -> Markup:
        return tag("th", tag("i", style=f"background:{self._colours[name]}"), name, scope="row")


def _section(anchor: str, title: str, description: str, parts: Sequence[object]) -> Markup:
    return tag("section", tag("h2", title, tag("small", description)), parts, id=anchor)


def _cell(figures: pd.DataFrame, run: str, name: str) -> Markup:
    if name not in figures:
        return tag("td")
    values = figures[name].astype(float)
    badness = -values if name == "kappa" else (values - (90 if name == "within_bound" else 0)).abs()
    best = name in MEASURES and badness[run] == badness.min() < badness.max()
    return tag("td", _COLUMNS[name].format(values[run]), class_="best" if best else None)


def _unscored(figures: pd.DataFrame) -> pd.Series:
    labels, heights = (
        100 * figures[f"{kind}_unscored"] / (figures[f"{kind}_unscored"] + figures[f"{kind}_scored"])
        for kind in ("labels", "heights")
    )
    return np.fmax(labels, heights)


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
