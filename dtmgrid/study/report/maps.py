"""A scene's maps: terrain, difference and labels, for each run. A click opens one large."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.image import imsave
from scipy import ndimage

from dtmgrid.api.preview import hillshade
from dtmgrid.study.report.markup import Markup, image, tag
from dtmgrid.study.terrains import GROUND, OBJECT
from dtmgrid.study.trial import TrialResult

_BLUE, _RED = "#1f6fc4", "#dc3d2e"
_DIVERGING = ("#0b3d7a", "#5b9fd9", "#f7f6f2", "#ee8a62", "#9c1616")
ERROR_COLOURS = LinearSegmentedColormap.from_list("errors", _DIVERGING, N=255)
_VERDICTS = ("#a9aeb3", _RED, _BLUE, "#f0ebdf")
"""In the order of `TrialResult.verdicts`."""
_DISPUTED = "#8a2be2"
_LIMITS = (0.5, 1, 2, 5, 10, 20, 50)
_GAP_CELLS = 2.0
"""Between a cloud's points, maps take the nearest cell's value up to this far."""


@dataclass(frozen=True)
class Maps:
    surface: np.ndarray
    reference: np.ndarray | None
    cell: tuple[float, float]
    outcomes: Sequence[TrialResult]
    """Those that didn't fail. Without a reference, the first is what the others are held against."""

    def html(self) -> Markup:
        against = "reference" if self.reference is not None else self.outcomes[0].run.name
        limit, (tall, wide) = self._limit(), np.multiply(self.surface.shape, self.cell)
        shades = [self._figure(self._shade(closed(self.surface)), "Surface", "input")]
        differences = [self._spread(limit) if self.reference is None else self._reference(self.reference)]
        labels = [self._figure(self._disputes(), "Labels", "where the runs disagree")]
        for outcome in self.outcomes:
            name, terrain = outcome.run.name, outcome.terrain
            assert terrain is not None
            shades.append(self._figure(self._shade(terrain), "Terrain", name))
            differences.append(
                self._figure(ERROR_COLOURS(0.5 + (terrain - self._baseline) / limit / 2), "Difference", name)
            )
            labels.append(self._figure(self._verdicts(outcome), "Labels", name))
        ramp = tag("i", class_="ramp", style=f"background:linear-gradient(90deg,{','.join(_DIVERGING)})")
        keys = (
            f"Hillshades, lit from the north-west. Each map is {wide:,.0f} m across and {tall:,.0f} m down.",
            [f"Terrain minus {against}:", tag("span", f"−{limit:g} m", ramp, f"+{limit:g} m")],
            [f"Labels against {against}:", *self._swatches()],
        )
        rows = zip((shades, differences, labels), keys, strict=True)
        shape = f"--shape:{wide / tall:.3f}"
        return tag("div", [[tag("p", key, class_="key"), row] for row, key in rows], class_="maps", style=shape)

    @property
    def _baseline(self) -> np.ndarray:
        baseline = self.outcomes[0].terrain if self.reference is None else self.reference
        assert baseline is not None
        return baseline

    def _reference(self, heights: np.ndarray) -> Markup:
        return self._figure(self._shade(heights), "Terrain", "reference")

    def _spread(self, limit: float) -> Markup:
        spread = np.ptp(np.array([outcome.terrain for outcome in self.outcomes]), axis=0)
        return self._figure(ERROR_COLOURS(0.5 + spread / limit / 2), "Difference", "highest run minus lowest")

    def _limit(self) -> float:
        """A round number of metres that nearly all differences stay within."""
        sizes = np.abs([outcome.terrain - self._baseline for outcome in self.outcomes])
        most = np.percentile(sizes[~np.isnan(sizes)], 98) if not np.isnan(sizes).all() else 0
        return next((limit for limit in _LIMITS if limit >= most), _LIMITS[-1])

    def _shade(self, heights: np.ndarray) -> np.ndarray:
        light = 0.1 + hillshade(heights, *self.cell).clip(0, 0.9)
        return np.dstack([*[np.nan_to_num(light, nan=0.8)] * 3, ~np.isnan(light)])

    def _verdicts(self, outcome: TrialResult) -> np.ndarray:
        """Each cell mixes the colours of its points, with more weight for mistakes, which are few."""
        counts = outcome.verdicts
        if counts is None or not counts.any():
            said, first = outcome.labels, self.outcomes[0].labels
            counts = np.array(
                [(first == one) & (said == other) for one in (OBJECT, GROUND) for other in (OBJECT, GROUND)]
            )
        return _mixed(counts * np.array([1, 3, 3, 1])[:, None, None], _VERDICTS)

    def _disputes(self) -> np.ndarray:
        labels = np.array([outcome.labels for outcome in self.outcomes])
        as_object, as_ground = (labels == OBJECT).any(axis=0), (labels == GROUND).any(axis=0)
        kinds = np.array([as_object & ~as_ground, as_object & as_ground, as_ground & ~as_object])
        return _mixed(kinds, (_VERDICTS[0], _DISPUTED, _VERDICTS[3]))

    def _swatches(self) -> list[Markup]:
        names = {
            _VERDICTS[3]: "ground",
            _VERDICTS[0]: "object",
            _BLUE: "ground removed" + " (type I)" * (self.reference is not None),
            _RED: "object kept" + " (type II)" * (self.reference is not None),
            _DISPUTED: "runs disagree",
        }
        return [tag("span", tag("i", style=f"background:{colour}"), name) for colour, name in names.items()]

    def _figure(self, rgba: np.ndarray, what: str, whose: str) -> Markup:
        # A small map is shown enlarged, and its flaws with it.
        file, quality = io.BytesIO(), 90 if rgba[..., 0].size < 60_000 else 75
        imsave(file, np.ascontiguousarray(rgba.clip(0, 1)), format="webp", pil_kwargs={"quality": quality})
        picture, caption = image(file.getvalue(), "webp", f"{what}: {whose}"), tag("figcaption", tag("b", what), whose)
        # A checkbox holds whether the map is open, so that the page needs no script.
        return tag("label", tag("input", type="checkbox"), tag("figure", picture, caption), class_="map")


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
