"""The recipe of the shipped default model. `python -m dtmgrid.learn.shipped` follows it."""

import math
from typing import Any, NamedTuple


class Phase(NamedTuple):
    shares: dict[str, float]
    """Of the scenes, by the kinds that `Scenes` makes."""
    stock: dict[str, int]
    """How many different scenes of each kind there are."""
    scenes: int
    """How many are shown."""
    descent: dict[str, Any]
    """The other fields of `Schedule`."""
    copies: dict[str, str]
    """Networks that begin here, and the one that each begins as."""


_SHARES = {
    # Whole worlds and surveys, by their sensor.
    "cloud": (0.095, 0.1, 0.075),
    "dsm": (0.025, 0.03, 0.03),
    "blurred": (0.015, 0.015, 0.02),
    "matched": (0.075, 0.12, 0.15),
    # Towns and earthworks.
    "as_surveyed": (0.075, 0.08, 0.095),
    "redeveloped": (0.02, 0.03, 0.03),
    "cut_roofs": (0.045, 0.065, 0.07),
    "embanked": (0.03, 0.06, 0.05),
    "bridged": (0.04, 0.03, 0.025),
    "open_land": (0.035, 0.03, 0.025),
    "levelled": (0.005, 0.003, 0.003),
    # Woods.
    "transplanted": (0.055, 0.05, 0.05),
    "closed_woods": (0.075, 0.07, 0.07),
    "surveyed_woods": (0.025, 0.025, 0.025),
    "wooded_land": (0.055, 0.05, 0.04),
    # Ground that shows.
    "bare_land": (0.06, 0.05, 0.045),
    "patchy_land": (0.03, 0.025, 0.02),
    "quarry": (0.04, 0.025, 0.025),
    "corridor": (0.035, 0.025, 0.045),
    "drone_site": (0.025, 0.01, 0.005),
    "bare": (0.02, 0.015, 0.02),
    "rugged": (0.03, 0.02, 0.02),
    # Coarse cells.
    "coarse": (0.055, 0.045, 0.04),
    "forested": (0.025, 0.02, 0.015),
    "flood_plain": (0.007, 0.005, 0.005),
    "radar_surface": (0.003, 0.002, 0.002),
}
"""By phase. The first teaches the most kinds of land, and the later ones return to towns and banks."""

WEIGHTS = {
    "closed_woods": 1.6,
    "surveyed_woods": 1.6,
    "wooded_land": 1.4,
    "forested": 1.5,
    "embanked": 1.5,
    "bridged": 1.5,
    "rugged": 1.5,
}
"""The loss favours scenes with small errors, and would leave a closed canopy standing. The others are rare."""

SIMULATED_PLACES = 24
"""How many the collages draw on."""

_FIRST, _SECOND, _THIRD = ({kind: shares[phase] for kind, shares in _SHARES.items()} for phase in range(3))
_STOCK = {kind: math.ceil(14_000 * share) for kind, share in _FIRST.items()}
_LARGER_STOCK = {kind: max(_STOCK[kind], math.ceil(16_000 * share)) for kind, share in _THIRD.items()}
# The last step never meets the four kinds with coarse cells.
_DETAILED = dict(list(_FIRST.items())[:-4]) | {"drone_site": 0.005}
_DETAILED_STOCK = {kind: math.ceil(5000 * share) for kind, share in _DETAILED.items()}
_DRONES = {"drone_site": 1500, "drone_quarry": 400}
_ROOFS = {"redeveloped": 0.08, "cut_roofs": 0.11, "embanked": 0.03, "corridor": 0.05}
_FINE = {"fine": "cloud", "fine_last": "last"}
_STEADY = {"batches": 3, "last_rate": 6, "averaged": 0.6}

PHASES = (
    Phase(_FIRST, _STOCK, 56_000, {"rate": 0.0006, "batches": 3, "last_rate": 8, "averaged": 0.4}, {}),
    Phase(_SECOND, _STOCK, 26_000, {"rate": 0.0004, **_STEADY}, {}),
    Phase(_THIRD, _LARGER_STOCK, 68_000, {"rate": 0.0005, **_STEADY}, {"middle": "overview"}),
    Phase(_THIRD | _ROOFS, _LARGER_STOCK, 40_000, {"rate": 0.0004, **_STEADY}, {}),
    Phase(dict(_DRONES), _DRONES, 5000, {"rate": 0.002, "averaged": 0.3, "only": tuple(_FINE)}, _FINE),
    Phase(_DETAILED, _DETAILED_STOCK, 40_000, {"rate": 0.003, "batches": 2, "averaged": 0.2, "only": ("last",)}, {}),
)
"""The last phase follows the `MEANS`, and teaches a lighter last step from new."""

MEANS = {
    "overview": {2: 1.0},
    "wide": {2: 0.5, 4: 0.5},
    "middle": {0: 0.25, 2: 0.2, 3: 0.15, 4: 0.4},
    "raster": {3: 1.0},
    "cloud": {0: 0.4, 2: 0.2, 4: 0.4},
}
"""These networks end as a mean of what they were after so many phases, which makes fewer gross errors than any one."""

BOUND_POWERS = (0.42, 0.46, 0.2)
"""Of `bound_terms`. Held-out places hardly tell such weights apart, and these even out the benchmark's suites."""

SCENES = sum(phase.scenes for phase in PHASES)

HELD_OUT = (
    "at_st_anton_hill_1m",
    "at_tirol_kot_5m",
    "at_tirol_wog_5m",
    "ch_sertig_5m",
    "fi_otaniemi",
    "fr_hillside_houses",
    "fr_lakeshore_1km",
    "nl_breda",
    "us_point_sal_cliffs_1m",
    "us_sangre_de_cristo_fan_1m",
)
"""Places that no network learns from. They calibrate the bound, and choose between runs."""

HELD_OUT_STOCK = {
    "cloud": 60,
    "dsm": 30,
    "as_surveyed": 80,
    "cut_roofs": 30,
    "transplanted": 40,
    "wooded_land": 60,
    "patchy_land": 50,
    "bare_land": 70,
    "coarse": 40,
}
