"""Tables from the ICESat-2 and GEDI lidar satellites, whose names and codes are not those of LAS.

ICESat-2's ATL08 has the terrain's height in `h_te_*`, and classes photons as 0 noise, 1 ground, 2 canopy and 3 its top.
GEDI's L2A has it in `elev_lowestmode`, which is sound if `quality_flag` is 1 and `degrade_flag` is 0. Version 3 names
the first `l2a_quality_flag_rel3`. SlideRule packs both into `flags`: 1 is degraded, and 2 is of good quality.
"""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from dtmgrid.errors import InputError
from dtmgrid.io.points.batch import GROUND, LOW_NOISE, UNCLASSIFIED

LONGITUDES, LATITUDES = "lonlowestmode lonph", "latlowestmode latph"
HEIGHTS = "htebestfit htemedian htemean hteinterp elevlowestmode elevationlm hph photonheight"
"""As `plain_name` spells them. Besides the products' own, these are the names that SlideRule and OpenAltimetry give."""

_PHOTON_CLASSES = ("classedpcflag", "atl08class")
_PHOTON_SIGNS = ("signalconfidence", "signalconfph", "atl03cnf", "confidencecode", "hph", "photonheight")
_QUALITY = re.compile(r"(l2a?)?qualityflag(rel\d)?")
_DEGRADED_BIT, _QUALITY_BIT = 1, 2
_PHOTON_GROUND, _VEGETATION = 1, 5  # ATL08's code, and the LAS class.


def is_ellipsoidal(names: Iterable[str]) -> bool:
    """Whether the heights are a mission's own, which are above the WGS 84 ellipsoid."""
    return not set(names).isdisjoint(HEIGHTS.split())


def is_mission_table(names: Iterable[str]) -> bool:
    return not set(names).isdisjoint([*HEIGHTS.split(), *_PHOTON_CLASSES, *_PHOTON_SIGNS])


def las_classes(columns: Mapping[str, np.ndarray], name: object) -> np.ndarray | None:
    """For the rows of a mission's table, by plain names; None for any other table."""
    if not set(columns).isdisjoint(_PHOTON_CLASSES + _PHOTON_SIGNS):
        for column in (*_PHOTON_CLASSES, "classification", "class"):
            if (codes := columns.get(column)) is not None:
                kinds = [codes == _PHOTON_GROUND, np.isin(codes, (2, 3)), codes == 0]
                return np.select(kinds, [GROUND, _VEGETATION, LOW_NOISE], UNCLASSIFIED)
        if is_ellipsoidal(columns):
            raise InputError(f"{name} has ICESat-2 photons but no classes; export them with ATL08's classed_pc_flag")
    if not is_ellipsoidal(columns):
        return None
    is_sound = np.ones(len(next(iter(columns.values()))), bool)
    for column, values in columns.items():
        if _QUALITY.fullmatch(column) or column == "degradeflag":
            is_sound &= values == (column != "degradeflag")
        elif column == "flags" and "elevationlm" in columns:
            is_sound &= np.nan_to_num(values).astype(np.int64) & (_DEGRADED_BIT | _QUALITY_BIT) == _QUALITY_BIT
    return np.where(is_sound, GROUND, LOW_NOISE)
