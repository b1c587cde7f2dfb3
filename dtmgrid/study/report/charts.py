"""Charts, as SVG with their own legends so that they can be saved from the page, and each scene's maps."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from numbers import Real
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imsave
from scipy import ndimage

from dtmgrid.api.preview import hillshade
from dtmgrid.study.plan import Run
from dtmgrid.study.report.markup import Markup, download, image, tag
from dtmgrid.study.scores import GROUND, MEASURES, OBJECT
from dtmgrid.study.trial import Outcome

PALETTE = ("#0f8b8d", "#e8833a", "#7b4fb8", "#c9367a", "#5a9e2f", "#2f6fd0", "#a8730a", "#6b7280")
Colours = Mapping[str, str]

_INK, _GREY = "#1d2530", "#9aa3ad"
_STYLE: dict[Any, dict[str, Any]] = {
    "svg": {"fonttype": "none", "hashsalt": "dtmgrid"},
    "text": {"parse_math": False, "usetex": False},  # names come from files
    "font": {"family": "sans-serif", "sans-serif": ["DejaVu Sans", "Verdana"], "size": 9},
    "axes": {"titlesize": 10, "titleweight": "bold", "titlelocation": "left", "edgecolor": _GREY, "axisbelow": True},
    "axes.spines": {"top": False, "right": False},
    "axes.formatter": {"useoffset": False},
    "grid": {"color": "#e3e6ea"},
    "lines": {"linewidth": 1.3, "markersize": 4},
    "path": {"simplify_threshold": 0.3},
}
_WIDTH = 11.5

_DIVERGING = ("#0b3d7a", "#5b9fd9", "#f7f6f2", "#ee8a62", "#9c1616")
ERROR_COLOURS = LinearSegmentedColormap.from_list("errors", _DIVERGING, N=255)
_OBJECT, _KEPT, _REMOVED, _GROUND, _DISPUTED = "#a9aeb3", "#dc3d2e", "#1f6fc4", "#f0ebdf", "#8a2be2"
_LIMITS = (0.5, 1, 2, 5, 10, 20, 50)
"""Metres. The scale of differences ends at the first of these that nearly all stay within."""
_GAP_CELLS = 2.0
"""Between a cloud's points, maps take the nearest cell's value up to this far."""


def intervals(differences: Sequence[Mapping[str, Any]], baseline: str, colours: Colours) -> Markup:
    """Rows of `differences` against the baseline, with a panel for each measure."""
    runs, measures = (list(dict.fromkeys(row[key] for row in differences)) for key in ("run", "measure"))
    with figure_of(1.1 + 0.32 * (len(runs) + 1)) as figure:
        panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
        for axes, measure in zip(panels, measures, strict=True):
            axes.axvline(0, color=_INK, lw=1)
            axes.plot(0, 0, "D", color=colours[baseline], ms=6)
            for row in (row for row in differences if row["measure"] == measure):
                place, colour = runs.index(row["run"]) + 1, colours[row["run"]]
                axes.plot([row["low"], row["high"]], [place, place], "|-", color=colour, lw=2, ms=8)
                axes.plot(row["difference"], place, "o", color=colour, ms=7)
            axes.set(title=MEASURES[measure].heading, xlabel=f"Difference from {shortened(baseline)}; left is better")
            axes.grid(False, axis="y")
        panels[0].set_yticks(range(len(runs) + 1), map(shortened, [baseline, *runs]))
        panels[0].set_ylim(len(runs) + 0.6, -0.6)
        return finished(figure, "Mean differences, with 95% intervals")


def type_i_against_ii(table: pd.DataFrame, means: pd.DataFrame, runs: Sequence[Run], colours: Colours) -> Markup:
    """A large dot for each run's mean and a faint one for each scene. A line joins an engine's runs along a sweep."""
    with figure_of(4.2) as figure:
        axes = figure.subplots()
        for setting in dict.fromkeys(name for run in runs for name in run.swept):
            for line in _lines_along(runs, setting).values():
                axes.plot("type_i", "type_ii", data=means.loc[line], color=_GREY, lw=1, label="")
        for run, colour in colours.items():
            scenes = table[table["run"] == run]
            axes.plot(scenes["type_i"], scenes["type_ii"], "o", color=colour, alpha=0.3, mew=0)
            axes.plot(*means.loc[run, ["type_i", "type_ii"]], "o", color=colour, ms=10, mec="white", label=f" {run}")
        axes.set(xlabel="Type I: ground removed, %", ylabel="Type II: objects kept, %", xlim=(0, None), ylim=(0, None))
        return finished(figure, "Type I against type II errors")


def bars(table: pd.DataFrame, key: str, measures: Sequence[str], colours: Colours) -> Markup:
    """A group for each value of the column `key`, and a panel for each measure."""
    groups = table.dropna(subset=measures, how="all")[key].unique()
    with figure_of(1.2 + 1.7 * len(measures)) as figure:
        panels = figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0]
        for axes, measure in zip(panels, measures, strict=True):
            values = table.pivot(index=key, columns="run", values=measure).reindex(index=groups, columns=list(colours))
            width = 0.8 / len(colours)
            for place, (run, colour) in enumerate(colours.items()):
                centres = np.arange(len(groups)) - 0.4 + (place + 0.5) * width
                axes.bar(centres, values[run], 0.92 * width, color=colour, label=f" {run}")
            axes.set(title=MEASURES[measure].heading, xlim=(-0.6, len(groups) - 0.4))
            axes.grid(False, axis="x")
        crowded = len(groups) * max(map(len, groups)) > 130
        slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        panels[-1].set_xticks(range(len(groups)), map(shortened, groups), **slant)
        return finished(figure, f"Errors by {key}")


def sweep(means: pd.DataFrame, runs: Sequence[Run], setting: str, measures: Sequence[str]) -> Markup | None:
    """Mean errors against a numeric setting, with a line for each combination of the other settings."""
    lines = _lines_along(runs, setting)
    if not measures or all(len(line) < 2 for line in lines.values()):
        return None
    with figure_of(3) as figure:
        for axes, measure in zip(figure.subplots(1, len(measures), squeeze=False)[0], measures, strict=True):
            for (name, line), colour in zip(lines.items(), cycle(PALETTE)):
                axes.plot(line.index, means.loc[line, measure], "o-", color=colour, label=f" {name}")
            axes.set(title=MEASURES[measure].heading, xlabel=setting)
        return finished(figure, f"Mean errors as {setting} varies")


def _lines_along(runs: Sequence[Run], setting: str) -> dict[str, pd.Series]:
    """For each combination of the other settings, the run at each value of a numeric one."""
    lines: dict[str, dict[float, str]] = {}
    for run in runs:
        if isinstance(value := run.swept.get(setting), Real) and not isinstance(value, bool):
            rest = " ".join(word for word in run.name.split(" ") if not word.startswith(f"{setting}="))
            lines.setdefault(rest, {})[float(value)] = run.name
    return {name: pd.Series(line).sort_index() for name, line in lines.items()}


def profiles(
    surface: np.ndarray, reference: Any, cell: tuple[float, float], done: Sequence[Outcome], colours: Colours
) -> Markup:
    """Heights along the row and the column on which the terrains differ most, and the labels changed by iteration."""
    stack = np.array([*(outcome.terrain for outcome in done), *([] if reference is None else [reference])])
    spread = np.nan_to_num(np.ptp(stack, axis=0) + 1e-3)  # where they agree, the fullest line wins
    with figure_of(3) as figure:
        *sections, convergence = figure.subplots(1, 3, width_ratios=(5, 5, 3))
        for axis, (axes, heading) in enumerate(zip(sections, ("West to east", "North to south"), strict=True)):
            at = int(spread.sum(axis=1 - axis).argmax())
            along = (np.arange(surface.shape[1 - axis]) + 0.5) * cell[1 - axis]
            axes.plot(along, surface.take(at, axis), color="#b4bbc3", lw=0.9, drawstyle="steps-mid", label=" surface")
            if reference is not None:
                axes.plot(along, reference.take(at, axis), color=_INK, lw=2.2, label=" reference")
            for one in done:
                axes.plot(along, one.terrain.take(at, axis), color=colours[one.run.name], label=f" {one.run.name}")
            title = f"{heading}, {(at + 0.5) * cell[axis]:,.0f} m from the {('top', 'left')[axis]}"
            axes.set(title=title, xlabel="Distance, m", ylabel="Height, m", xlim=(0, len(along) * cell[1 - axis]))
        for one in done:  # An iteration that changes nothing is drawn at the foot of the logarithmic axis.
            percent = np.maximum(100 * np.array(one.changes), 0.001)
            convergence.plot(np.arange(len(percent)) + 1, percent, "o-", color=colours[one.run.name])
        convergence.set(title="Convergence", xlabel="Iteration", ylabel="Labels changed, %", yscale="log")
        convergence.set(xlim=(0.5, max(2, *(len(one.changes) for one in done)) + 0.5), ylim=(0.0007, 100))
        convergence.set_yticks(np.logspace(-3, 2, 6), ["≤0.001", "0.01", "0.1", "1", "10", "100"])
        convergence.locator_params("x", nbins=6, integer=True)
        convergence.minorticks_off()
        return finished(figure, "Height profiles, and convergence")


@contextmanager
def figure_of(height: float) -> Iterator[Figure]:
    with matplotlib.rc_context({"axes.grid": True}), warnings.catch_warnings():
        for group, settings in _STYLE.items():
            matplotlib.rc(group, **settings)
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        yield Figure((_WIDTH, height), layout="constrained")


def finished(figure: Figure, description: str) -> Markup:
    """Labels start with a space, since matplotlib hides one that starts with an underscore."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, map(shortened, labels), loc="outside lower center", ncols=5, frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    name = re.sub(r"\W+", "-", description.lower()).strip("-")
    chart = tag("div", image(file.getvalue(), "svg+xml", description), class_="chart")
    return tag("div", chart, download(file.getvalue(), "image/svg+xml", f"{name}.svg", "Save as SVG"))


def shortened(name: str) -> str:
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= 32 else f"{name[:16]}…{name[-15:]}"


def maps(
    surface: np.ndarray, reference: np.ndarray | None, cell: tuple[float, float], done: Sequence[Outcome]
) -> Markup:
    """Of the runs that didn't fail. Without a reference, they are compared with the first."""
    against, datum = (done[0].run.name, done[0].terrain) if reference is None else ("reference", reference)
    terrains, (tall, wide) = np.array([outcome.terrain for outcome in done]), np.multiply(surface.shape, cell)
    sizes = np.abs(terrains - datum)
    most = 0 if np.isnan(sizes).all() else np.nanpercentile(sizes, 98)
    limit = next((limit for limit in _LIMITS if limit >= most), _LIMITS[-1])

    def shade(heights: np.ndarray, whose: str, what: str = "Terrain") -> Markup:
        light = 0.1 + hillshade(heights, *cell).clip(0, 0.9)
        return _figure(np.dstack([*[np.nan_to_num(light, nan=0.8)] * 3, ~np.isnan(light)]), what, whose)

    def difference(metres: np.ndarray, whose: str) -> Markup:
        return _figure(ERROR_COLOURS(0.5 + metres / limit / 2), "Difference", whose)

    ramp = tag("i", class_="ramp", style=f"background:linear-gradient(90deg,{','.join(_DIVERGING)})")
    types = ("", "") if reference is None else (" (type I)", " (type II)")
    names = {_GROUND: "ground", _OBJECT: "object", _REMOVED: f"ground removed{types[0]}"}
    names |= {_KEPT: f"object kept{types[1]}", _DISPUTED: "runs disagree"}
    swatches = [tag("span", tag("i", style=f"background:{colour}"), name) for colour, name in names.items()]
    spread, key = np.ptp(terrains, axis=0), partial(tag, "p", class_="key")
    return tag(
        "div",
        key(f"Hillshades, lit from the north-west. Each map is {wide:,.0f} m across and {tall:,.0f} m down."),
        shade(closed(surface), "input", "Surface"),
        [shade(outcome.terrain, outcome.run.name) for outcome in done],
        key(f"Terrain minus {against}:", tag("span", f"−{limit:g} m", ramp, f"+{limit:g} m")),
        difference(spread, "highest run minus lowest") if reference is None else shade(reference, "reference"),
        [difference(outcome.terrain - datum, outcome.run.name) for outcome in done],
        key(f"Labels against {against}:", swatches),
        _figure(_disputes(done), "Labels", "where the runs disagree"),
        [_figure(_verdicts(outcome, done[0]), "Labels", outcome.run.name) for outcome in done],
        class_="maps",
        style=f"--shape:{wide / tall:.3f}",
    )


def _figure(rgba: np.ndarray, what: str, whose: str) -> Markup:
    # A small map is shown enlarged, and its flaws with it.
    file, quality = io.BytesIO(), 90 if rgba[..., 0].size < 60_000 else 75
    imsave(file, np.ascontiguousarray(rgba.clip(0, 1)), format="webp", pil_kwargs={"quality": quality})
    picture, caption = image(file.getvalue(), "webp", f"{what}: {whose}"), tag("figcaption", tag("b", what), whose)
    # A checkbox holds whether the map is open, so that the page needs no script.
    return tag("label", tag("input", type="checkbox"), tag("figure", picture, caption), class_="map")


def _verdicts(outcome: Outcome, first: Outcome) -> np.ndarray:
    """Each cell mixes the colours of its points, with more weight for mistakes, which are few."""
    counts, kinds = outcome.verdicts, (OBJECT, GROUND)
    if counts is None or not counts.any():
        counts = np.array([(first.labels == truth) & (outcome.labels == said) for truth in kinds for said in kinds])
    return _mixed(counts * np.array([1, 3, 3, 1])[:, None, None], (_OBJECT, _KEPT, _REMOVED, _GROUND))


def _disputes(done: Sequence[Outcome]) -> np.ndarray:
    as_object, as_ground = (np.any([one.labels == kind for one in done], axis=0) for kind in (OBJECT, GROUND))
    kinds = np.array([as_object & ~as_ground, as_object & as_ground, as_ground & ~as_object])
    return _mixed(kinds, (_OBJECT, _DISPUTED, _GROUND))


def closed(values: np.ndarray) -> np.ndarray:
    """With the small gaps between a cloud's points filled, along the last two axes."""
    void = np.isnan(values).reshape(-1, *values.shape[-2:]).all(axis=0)
    if void.all():
        return values
    distance, (row, col) = ndimage.distance_transform_edt(void, return_indices=True)
    return np.where(distance <= _GAP_CELLS, values[..., row, col], np.nan)


def _mixed(weights: np.ndarray, colours: Sequence[str]) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        shares = closed(weights / weights.sum(axis=0))
    rgb = np.tensordot(shares, np.array([to_rgb(colour) for colour in colours]), (0, 0))
    return np.dstack([np.nan_to_num(rgb, nan=0.9), ~np.isnan(shares[0])])
