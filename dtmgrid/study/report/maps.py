"""A scene's maps: terrain, difference and labels, for each run. A click opens one large."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.image import imsave
from scipy import ndimage

from dtmgrid.api.preview import hillshade
from dtmgrid.study.report.markup import Markup, image, tag
from dtmgrid.study.scores import GROUND, OBJECT
from dtmgrid.study.trial import Outcome

_DIVERGING = ("#0b3d7a", "#5b9fd9", "#f7f6f2", "#ee8a62", "#9c1616")
ERROR_COLOURS = LinearSegmentedColormap.from_list("errors", _DIVERGING, N=255)
_OBJECT, _KEPT, _REMOVED, _GROUND, _DISPUTED = "#a9aeb3", "#dc3d2e", "#1f6fc4", "#f0ebdf", "#8a2be2"
_LIMITS = (0.5, 1, 2, 5, 10, 20, 50)
"""Metres. The scale of differences ends at the first of these that nearly all stay within."""
_GAP_CELLS = 2.0
"""Between a cloud's points, maps take the nearest cell's value up to this far."""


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
    spread = np.ptp(terrains, axis=0)
    return tag(
        "div",
        _key(f"Hillshades, lit from the north-west. Each map is {wide:,.0f} m across and {tall:,.0f} m down."),
        shade(closed(surface), "input", "Surface"),
        [shade(outcome.terrain, outcome.run.name) for outcome in done],
        _key(f"Terrain minus {against}:", tag("span", f"−{limit:g} m", ramp, f"+{limit:g} m")),
        difference(spread, "highest run minus lowest") if reference is None else shade(reference, "reference"),
        [difference(outcome.terrain - datum, outcome.run.name) for outcome in done],
        _key(f"Labels against {against}:", swatches),
        _figure(_disputes(done), "Labels", "where the runs disagree"),
        [_figure(_verdicts(outcome, done[0]), "Labels", outcome.run.name) for outcome in done],
        class_="maps",
        style=f"--shape:{wide / tall:.3f}",
    )


def _key(*parts: object) -> Markup:
    return tag("p", parts, class_="key")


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
