"""One terrain's accuracy report, with the figures of the ASPRS Positional Accuracy Standards, Edition 2."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dtmgrid.api.preview import draw_map, hillshade
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.points.columns import assign_roles, plain_name
from dtmgrid.storage.names import PathLike
from dtmgrid.study.canvas import Canvas
from dtmgrid.study.report import charts
from dtmgrid.study.report.charts import ERROR_COLOURS
from dtmgrid.study.report.markup import Markup, page, table, tag
from dtmgrid.study.scores import COVER, HeightErrors, HeightTally, Measure, Strata, Tally
from dtmgrid.study.summary import as_text
from dtmgrid.study.terrains import Places, Reference, Surface, Terrain

_OPEN, _COVERED = "Open ground (NVA)", "Covered ground (VVA)"
_COVER_NAMES = {_OPEN: "nva|open|non.?vegetated", _COVERED: "vva|covered|vegetated"}
_NAMES = ("name", "pointname", "id", "station", "number", "no", "nr", "point", "label")
_TITLES = {"rmse": "RMSE", "bias": "Mean", "median": "Median", "std": "Deviation", "lowest": "Lowest"}
_TITLES |= {"highest": "Highest", "p95": "95% within"}
_FIGURES = {"count": Measure("Count", "", 0)} | {name: Measure(title, "") for name, title in _TITLES.items()}
_LISTED, _MOST_DOTS, _LEAST_POINTS = 20, 3000, 30


@dataclass
class AccuracyReport:
    """It is given the errors batch by batch, and keeps only sums, a picture and the worst places."""

    path: PathLike
    result: Terrain
    reference: Reference
    records: pd.DataFrame | None
    tally: Tally
    limit: float | None
    reference_rmse: float | None

    def __post_init__(self) -> None:
        self._terrain, *others = (side for side in (self.result, self.reference) if isinstance(side, Surface))
        self._noun, self._canvas = "cells" if others else "points", Canvas(self._terrain)
        self._cover = {_OPEN: HeightTally(), _COVERED: HeightTally()}
        self._picture, self._blunders = np.zeros((2, *self._canvas.grid.shape)), 0
        self._worst = pd.DataFrame(columns=["x", "y", "z", "error"], dtype=float)

    def add(self, places: Places, errors: HeightErrors, strata: Strata) -> None:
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
        is_open = ~np.any([np.zeros(len(places), bool), *cover[_COVERED]], axis=0)
        self._blunders += int((abs(errors.error[is_open]) > 3 * (self.limit or math.inf)).sum())
        places, error = places.where(known := ~np.isnan(errors.error)), errors.error[known]
        self._picture += np.concatenate([self._canvas.count(places, error), self._canvas.count(places)])
        places = places.where(worst := pd.Series(abs(error)).nlargest(_MOST_DOTS).index.to_numpy())
        rows = np.column_stack([*places.positions_in(self._terrain.crs), places.z, error[worst]])
        found = pd.concat([self._worst, pd.DataFrame(rows, places.number, self._worst.columns)])
        self._worst = found.sort_values("error", key=abs, ascending=False, kind="stable")[:_MOST_DOTS]

    def save(self) -> None:
        whole, crs, noun = self.tally.heights, self._terrain.crs, self._noun
        groups = {f"All {noun}": whole, **{title: one for title, one in self._cover.items() if one.scored}}
        groups |= {f"Class {stratum.name}": self.tally.by[stratum].heights for stratum in sorted(self.tally.by)}
        figures = {title: one.measures() | {"count": one.scored} for title, one in groups.items()}
        overall, rows = figures[f"All {noun}"], as_text(pd.DataFrame(figures, dtype=float).T, _FIGURES, _FIGURES)
        note = (
            "In metres. An error is the result less the reference, with the raster interpolated bilinearly. "
            f"The cells are {self._terrain.grid.cell[0]:.3g} m; the CRS is {crs.name if crs else 'not stated'}."
        )
        sections = {
            "Result": [self._verdict(overall), table(rows), tag("p", note, class_="note")],
            "ASPRS Positional Accuracy Standards, Edition 2": self._standard(figures, overall),
            "Where the errors lie": self._chart(overall),
            f"The worst {noun}": self._worst_table(),
        }
        content = tag("main", [tag("section", tag("h2", title), parts) for title, parts in sections.items()])
        html = page("Vertical accuracy", f"{self.result.name} against {self.reference.name}", content)
        with staged(self.path) as (temporary,):
            temporary.write_text(html, "utf-8", "replace")

    def _verdict(self, overall: dict[str, Any]) -> Markup:
        found, limit = f"The RMSE is {overall['rmse']:.3f} m at {overall['count']:,} {self._noun}.", self.limit
        if missed := self.tally.heights.unscored:
            found += f" Another {missed:,} could not be scored, for want of a height on both sides."
        if limit is None:
            return tag("p", found, class_="verdict")
        word, style = ("Passed", "passed") if overall["rmse"] <= limit else ("Failed", "failure")
        return tag("p", tag("b", word), f"The limit is {limit:g} m. {found}", class_=f"verdict {style}")

    def _standard(self, figures: dict[str, Any], overall: dict[str, Any]) -> list[Markup]:
        """The standard tests open ground against the class, and only reports covered ground."""
        own, limit = self.reference_rmse or 0, self.limit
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
        return [tag("p", " ".join(lines)), table([("Requirement", "Found", ""), *rows]), tag("p", note, class_="note")]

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
            errors, ends = self.tally.heights.sample.astype(float), (-2 * reach, 2 * reach)
            counts, edges = np.histogram(errors.clip(*ends), 21 if len(errors) < 1000 else 81, ends)
            histogram.stairs(100 * counts / len(errors), edges, fill=True, color=charts.PALETTE[0])
            histogram.set(xlabel="Error, m; the outer bars hold all beyond", ylabel=f"Share of the {self._noun}, %")
            return charts.finished(figure, "Map and histogram of the errors")

    def _worst_table(self) -> Markup:
        form = ".7f" if self._terrain.crs and self._terrain.crs.is_geographic else ".2f"
        places = zip(self._names(), *self._worst.to_numpy().T, strict=False)
        rows = [(name, f"{x:{form}}", f"{y:{form}}", f"{z:z.3f}", f"{error:+z.3f}") for name, x, y, z, error in places]
        return table([("", "x", "y", "Height, m", "Error, m"), *rows])

    def _names(self) -> list[str]:
        """Of the worst: from a column named as names are, or else the first that is no coordinate, or else numbers."""
        numbers = self._worst.index[:_LISTED]
        if self.records is None:
            return [str(number + 1) for number in (range(len(numbers)) if self._noun == "cells" else numbers)]
        titles = [str(title) for title in self.records]
        plain, roles = list(map(plain_name, titles)), assign_roles(titles)
        named = [plain.index(name) for name in _NAMES if name in plain]
        unique = [at for at in range(len(titles)) if at not in roles.values() and self.records.iloc[:, at].is_unique]
        column = next(iter(named + unique), None)
        return [f"row {row + 1}" if column is None else str(self.records.iat[row, column]) for row in numbers]
