"""Whether known heights can be believed at all: their unit, their vertical datum, and codes for "not measured"."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dtmgrid.errors import InputError
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, NMAD

_FOOT = 0.3048
_LEAST_OFFSET = 0.25
"""Metres. Less may be grass."""
_EVEN = 0.15
"""Points below the surface may mean a canopy that passed for ground, unless they scatter by less than this share."""
_SURELY_OPEN = 2.0
"""Metres. Under a wider bound, what the engine took for ground tells nothing of datums."""
_FEWEST_OPEN = 3
_PLAUSIBLE = 2.0
"""Bounds within which the engine's own error could explain how far the marks lie from its terrain."""
_TALLEST_CANOPY = 70.0
"""Metres. No engine leaves more than this of a forest in its terrain."""
_USUAL_CANOPY = 40.0
"""Metres. Heights that mostly lie deeper than this below the surface earn a warning."""


class Datums(Enum):
    """What is stated about the vertical datums of the evidence and the input."""

    UNKNOWN = auto()
    SAME = auto()
    """As stated, or after PROJ's conversion."""
    SET_BY_HAND = auto()
    TWO_GEOIDS = auto()
    """They differ, by a metre or two at most."""
    ELLIPSOID_AND_UNKNOWN = auto()
    LIKELY_ELLIPSOID_AND_GEOID = auto()
    """Only a column's name says so, and its heights may have been converted since."""
    ELLIPSOID_AND_GEOID = auto()


class Provenance(NamedTuple):
    name: str
    """Plural, as in "the ground points"."""
    datums: Datums
    cure: str
    """How the user can bring them to the input's datum."""
    least_offset: float = _LEAST_OFFSET
    """Metres. A smaller offset is not taken for one between datums."""


class Verdict(NamedTuple):
    offset: float
    """Metres by which the marks' datum lies above the surface's."""
    warnings: list[str]


def is_void(heights: np.ndarray, residuals: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Where a height of exactly 0 stands for "not measured", since the terrain is nowhere near it."""
    return (heights == 0) & (abs(residuals) > 2 * bounds + _SURELY_OPEN)


def is_possible(residuals: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """False for heights further from the engine's terrain than any canopy explains."""
    return ~(abs(residuals) > np.maximum(_TALLEST_CANOPY, 3 * bounds))


def in_the_open(marks: np.ndarray) -> np.ndarray:
    return marks[marks["open"] & (marks["bound"] < _SURELY_OPEN)]


def judge(marks: np.ndarray, provenance: Provenance) -> Verdict:
    """Raises InputError if the marks would ruin the terrain."""
    name, datums, cure, least = provenance
    open_ground = in_the_open(marks)
    _refuse_other_unit(open_ground, name)
    offset, is_measurable = _evident_offset(open_ground), len(open_ground) >= _FEWEST_OPEN
    offset, warnings = offset * (abs(offset) >= least), []
    if datums is Datums.LIKELY_ELLIPSOID_AND_GEOID:
        fits = abs(np.median(marks["residual"])) < _PLAUSIBLE * np.median(marks["bound"])
        datums = Datums.ELLIPSOID_AND_UNKNOWN if fits else Datums.ELLIPSOID_AND_GEOID
    if datums is Datums.ELLIPSOID_AND_GEOID:
        if not is_measurable:
            raise InputError(
                f"of {name} and the input, one has heights above the ellipsoid and the other above a geoid. PROJ lacks "
                f"the grid between those datums, and too few lie on open ground to measure it; {cure}"
            )
        offset = float(np.median(open_ground["residual"]))
    if offset:
        found = f"{name} lie an even {abs(offset):.2f} m {'above' if offset > 0 else 'below'} the open ground"
        if datums is Datums.SET_BY_HAND:
            offset, warnings = 0.0, [f"with the offset that was given, {found}; check it"]
        else:
            warnings = [f"{found}, as between two vertical datums: they were shifted to the input's; check both"]
    elif not is_measurable and datums in (Datums.TWO_GEOIDS, Datums.ELLIPSOID_AND_UNKNOWN):
        stated = "above another geoid than the input" if datums is Datums.TWO_GEOIDS else "above the ellipsoid"
        warnings = [f"{name} are {stated}, and too few lie on open ground to check the datums; if they differ, {cure}"]
    return Verdict(offset, warnings + _depth_warnings(marks, offset, provenance))


def _depth_warnings(marks: np.ndarray, offset: float, provenance: Provenance) -> list[str]:
    residuals = marks["residual"] - offset
    usual = float(np.median(residuals))
    if is_possible(residuals, marks["bound"]).mean() < 0.5:
        raise InputError(
            f"most of {provenance.name} lie about {abs(usual):,.0f} m {'above' if usual > 0 else 'below'} the terrain, "
            f"which no canopy explains; check their unit and vertical datum, and {provenance.cure}"
        )
    depth = float(np.median(np.nan_to_num(marks["headroom"]) - residuals))
    if depth > _USUAL_CANOPY and -usual > 2 * np.median(marks["bound"]):
        return [
            f"{provenance.name} lie about {depth:.0f} m below the surface, and {-usual:.0f} m below the engine's "
            f"terrain; unless the trees are that tall, their vertical datum differs: {provenance.cure}"
        ]
    return []


def _refuse_other_unit(open_ground: np.ndarray, name: str) -> None:
    residuals, terrain = open_ground["residual"], open_ground["terrain"]
    if len(residuals) < _FEWEST_OPEN or np.median(abs(residuals)) < _SURELY_OPEN:
        return
    as_datum = np.median(abs(residuals - np.median(residuals)))
    for factor, theirs, ours in ((_FOOT, "metres", "feet"), (1 / _FOOT, "feet", "metres")):
        misses = np.median(abs((terrain + residuals) / factor - terrain))
        # On level land a datum explains them as well, but hardly one of just that size.
        if misses < min(_SURELY_OPEN / 2, as_datum + _LEAST_OFFSET):
            raise InputError(
                f"{name} are {factor:.2f} times as high as the open ground, as if they were in {theirs} "
                f"and the input in {ours}; convert their heights"
            )


def _evident_offset(open_ground: np.ndarray) -> float:
    residuals = open_ground["residual"]
    # Points that lie on the surface share its datum, wherever the engine's smoothing has put the terrain.
    if len(residuals) < _FEWEST_OPEN or abs(np.median(residuals - open_ground["lift"])) < _LEAST_OFFSET:
        return 0.0
    offset, bound = float(np.median(residuals)), float(np.median(open_ground["bound"]))
    spread, size = NMAD * np.median(abs(residuals - offset)), abs(offset)
    is_clear = size > max(_LEAST_OFFSET, bound / 2, 4 * max(spread, bound / BOUND_DEVIATIONS) / len(residuals) ** 0.5)
    allowed = bound if size > max(1, 1.5 * bound) else 0
    is_even = spread < max(_EVEN * size, allowed) and np.mean(abs(residuals) < size / 4) < 0.25
    return offset if is_clear and (is_even or offset > 0) else 0.0
