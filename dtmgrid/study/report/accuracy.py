"""One terrain's accuracy report, with the figures of the ASPRS Positional Accuracy Standards, Edition 2."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dtmgrid.api.preview import draw_map, hillshade
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.points.columns import assign_roles, plain_name
from dtmgrid.storage.names import PathLike
from dtmgrid.study.canvas import Canvas
from dtmgrid.study.matching import Reference, Terrain
from dtmgrid.study.report import charts
from dtmgrid.study.report.maps import ERROR_COLOURS
from dtmgrid.study.report.markup import Markup, page, tag
from dtmgrid.study.scores import COVER, HeightErrors, HeightTally, Strata, Tally
from dtmgrid.study.terrains import ScoredPlaces, Surface

_OPEN, _COVERED = "Open ground (NVA)", "Covered ground (VVA)"
_COVER_NAMES = {_OPEN: "nva|open|non.?vegetated", _COVERED: "vva|covered|vegetated"}
_NAMES = ("name", "pointname", "id", "station", "number", "no", "nr", "point", "label")
_FIGURES = {"rmse": "RMSE", "bias": "Mean", "median": "Median", "std": "Deviation", "lowest": "Lowest"}
_FIGURES |= {"highest": "Highest", "p95": "95% within"}
_LISTED, _MOST_DOTS, _LEAST_POINTS = 20, 3000, 30


class AccuracyReport:
    """It listens to the scoring, and keeps only sums, a picture and the worst places."""

    def __init__(
        self,
        result: Terrain,
        reference: Reference,
        records: pd.DataFrame | None,
        tally: Tally,
        limit: float | None,
        reference_rmse: float | None,
    ) -> None:
        self._subject, self._tally = f"{result.name} against {reference.name}", tally
        self._records, self._limit, self._reference_rmse = records, limit, reference_rmse
        self._terrain = next(side for side in (result, reference) if isinstance(side, Surface))
        self._noun = "cells" if isinstance(result, Surface) and isinstance(reference, Surface) else "points"
        self._canvas, self._cover = Canvas(self._terrain), {_OPEN: HeightTally(), _COVERED: HeightTally()}
        self._picture, self._blunders = np.zeros((2, *self._canvas.grid.shape)), 0
        self._worst = pd.DataFrame(columns=["x", "y", "z", "error"], dtype=float)

    def __call__(self, samples: ScoredPlaces, errors: HeightErrors, strata: Strata) -> None:
        # Classes that name the cover win over a DSM. Without either, all ground is taken as open.
        cover = {
            title: [members for stratum, members in strata.items() if re.fullmatch(names, stratum.name, re.IGNORECASE)]
            for title, names in _COVER_NAMES.items()
        }
        if not any(cover.values()) and errors.cover is not None:
            cover = {_OPEN: [errors.cover <= COVER], _COVERED: [errors.cover > COVER]}
        for title, classes in cover.items():
            for members in classes:
                self._cover[title].add(errors.where(members))
        strict = ~np.any([np.zeros(len(samples), bool), *cover[_COVERED]], axis=0)
        self._blunders += int((abs(errors.error[strict]) > 3 * (self._limit or math.inf)).sum())
        samples, error = samples.where(known := ~np.isnan(errors.error)), errors.error[known]
        for layer, weights in zip(self._picture, (error, None), strict=True):
            layer += self._canvas.count(samples, np.zeros(len(error)), 1, weights)[0]
        samples = samples.where(worst := pd.Series(abs(error)).nlargest(_MOST_DOTS).index.to_numpy())
        rows = np.column_stack([*samples.positions_in(self._terrain.crs), samples.z, error[worst]])
        found = pd.concat([self._worst, pd.DataFrame(rows, samples.number, self._worst.columns)])
        self._worst = found.sort_values("error", key=abs, ascending=False, kind="stable")[:_MOST_DOTS]

    def save(self, path: PathLike) -> None:
        whole, crs, noun = self._tally.heights, self._terrain.crs, self._noun
        groups = {f"All {noun}": whole, **{title: one for title, one in self._cover.items() if one.scored}}
        groups |= {f"Class {stratum.name}": self._tally.by[stratum].heights for stratum in sorted(self._tally.by)}
        figures = {title: one.measures() | {"count": one.scored} for title, one in groups.items()}
        rows = [[title, f"{one['count']:,}", *map(_metres, map(one.get, _FIGURES))] for title, one in figures.items()]
        overall, table = figures[f"All {noun}"], _table(["", "Count", *_FIGURES.values()], rows)
        note = (
            "In metres. An error is the result less the reference, with the raster interpolated bilinearly. "
            f"The cells are {self._terrain.grid.cell[0]:.3g} m; the CRS is {crs.name if crs else 'not stated'}."
        )
        sections = {
            "Result": [self._verdict(overall), table, tag("p", note, class_="note")],
            "ASPRS Positional Accuracy Standards, Edition 2": self._standard(figures, overall),
            "Where the errors lie": self._chart(overall),
            f"The worst {noun}": self._worst_table(),
        }
        content = tag("main", [tag("section", tag("h2", title), parts) for title, parts in sections.items()])
        with staged(path) as (temporary,):
            temporary.write_text(page("Vertical accuracy", self._subject, content), "utf-8", "replace")

    def _verdict(self, overall: dict[str, Any]) -> Markup:
        found, limit = f"The RMSE is {overall['rmse']:.3f} m at {overall['count']:,} {self._noun}.", self._limit
        if missed := self._tally.heights.unscored:
            found += f" Another {missed:,} could not be scored, for want of a height on both sides."
        if limit is None:
            return tag("p", found, class_="verdict")
        word, style = ("Passed", "passed") if overall["rmse"] <= limit else ("Failed", "failure")
        return tag("p", tag("b", word), f"The limit is {limit:g} m. {found}", class_=f"verdict {style}")

    def _standard(self, figures: dict[str, Any], overall: dict[str, Any]) -> list[Markup]:
        """The standard tests open ground against the class, and only reports covered ground."""
        own, limit = self._reference_rmse or 0, self._limit
        known = {title: figures[title] for title in (_OPEN, _COVERED) if title in figures}
        groups = known or {_OPEN: overall}
        total = {title: math.hypot(one["rmse"], own) for title, one in groups.items()}
        lines = [f"{title}: RMSE_V is {100 * value:.1f} cm." for title, value in total.items()]
        lines += [] if known else ["The cover is not known, so all ground is taken as open."]
        lines += [f"That includes the reference's own {100 * own:g} cm." if own else "The reference is taken as exact."]
        count = groups[_OPEN]["count"] if _OPEN in groups else 0
        checks = {f"At least {_LEAST_POINTS} {self._noun} on open ground": (f"{count:,}", count >= _LEAST_POINTS)}
        if limit and count:
            nva, mean = total[_OPEN], groups[_OPEN]["bias"]
            checks[f"NVA within the {100 * limit:g} cm class"] = f"{100 * nva:.1f} cm", nva <= limit
            checks["Mean error within a quarter of the class"] = f"{100 * mean:+z.1f} cm", abs(mean) <= limit / 4
            checks["No error on open ground over three times the class"] = f"{self._blunders:,}", not self._blunders
        if limit and own:
            checks["Reference twice as accurate as the class"] = f"{100 * own:g} cm", 2 * own <= limit
        rows = [(what, found, "met" if met else tag("b", "not met")) for what, (found, met) in checks.items()]
        note = "Covered ground has no limit. The check points must be independent of the terrain, and well spread."
        return [tag("p", " ".join(lines)), _table(["Requirement", "Found", ""], rows), tag("p", note, class_="note")]

    def _chart(self, overall: dict[str, Any]) -> Markup:
        grid, reach = self._canvas.grid, max(1.5 * overall["p95"], 0.01)
        style = {"cmap": ERROR_COLOURS, "vmin": -reach, "vmax": reach}
        with charts.figure_of(5) as figure:
            map_axes, histogram = figure.subplots(1, 2, width_ratios=(3, 2))
            shade = hillshade(self._canvas.heights(self._terrain), *grid.cell)
            draw_map(map_axes, grid, shade, "", cmap="gray", vmin=-0.3, vmax=1)
            if overall["count"] <= _MOST_DOTS and self._noun == "points":
                dots = self._worst[::-1]
                shown = map_axes.scatter(dots["x"], dots["y"], 36, dots["error"], ec="black", lw=0.4, **style)
            else:
                total, count = self._picture
                shown = draw_map(map_axes, grid, total / np.where(count, count, np.nan), "", **style)
            for name, place in zip(self._names()[:5], self._worst[["x", "y"]].to_numpy(), strict=False):
                map_axes.annotate(charts.shortened(name), place, (6, 6), textcoords="offset points", weight="bold")
            map_axes.grid(False)
            figure.colorbar(shown, label="Error, m", extend="both", shrink=0.8)
            errors, ends = self._tally.heights.sample.astype(float), (-2 * reach, 2 * reach)
            counts, edges = np.histogram(errors.clip(*ends), 21 if len(errors) < 1000 else 81, ends)
            histogram.stairs(100 * counts / len(errors), edges, fill=True, color=charts.PALETTE[0])
            histogram.set(xlabel="Error, m; the outer bars hold all beyond", ylabel=f"Share of the {self._noun}, %")
            return charts.finished(figure, "Map and histogram of the errors")

    def _worst_table(self) -> Markup:
        form = ".7f" if self._terrain.crs and self._terrain.crs.is_geographic else ".2f"
        places = zip(self._names(), self._worst.to_numpy(), strict=False)
        rows = [(name, f"{x:{form}}", f"{y:{form}}", _metres(z), f"{error:+z.3f}") for name, (x, y, z, error) in places]
        return _table(["", "x", "y", "Height, m", "Error, m"], rows)

    def _names(self) -> list[str]:
        """Of the worst: from a column named as names are, or else the first that is no coordinate, or else numbers."""
        numbers = self._worst.index[:_LISTED]
        if self._records is None:
            return [str(number + 1) for number in (range(len(numbers)) if self._noun == "cells" else numbers)]
        titles = [str(title) for title in self._records]
        plain, roles = list(map(plain_name, titles)), assign_roles(titles)
        named = [plain.index(name) for name in _NAMES if name in plain]
        unique = [at for at in range(len(titles)) if at not in roles.values() and self._records.iloc[:, at].is_unique]
        column = next(iter(named + unique), None)
        return [f"row {row + 1}" if column is None else str(self._records.iat[row, column]) for row in numbers]


def _metres(value: float | None) -> str:
    return "–" if value is None else f"{value:z.3f}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Markup:
    head = tag("tr", tag("th", headings[0], scope="col"), [tag("th", title) for title in headings[1:]])
    body = [tag("tr", tag("th", name, scope="row"), [tag("td", text) for text in rest]) for name, *rest in rows]
    table = tag("table", tag("thead", head), tag("tbody", body))
    return tag("div", table, class_="wide", style=f"max-width:{22 + 6 * len(headings)}rem")
