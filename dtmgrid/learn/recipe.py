"""The recipe of the shipped default model. `python -m dtmgrid.learn.shipped` follows it."""

from typing import Any

SHARES = {
    # Whole worlds and surveys, by their sensor.
    "cloud": 0.095,
    "dsm": 0.025,
    "blurred": 0.015,
    "matched": 0.075,
    # Towns and earthworks.
    "as_surveyed": 0.075,
    "redeveloped": 0.02,
    "cut_roofs": 0.045,
    "embanked": 0.03,
    "bridged": 0.04,
    "open_land": 0.035,
    "levelled": 0.005,
    # Woods.
    "transplanted": 0.055,
    "closed_woods": 0.075,
    "surveyed_woods": 0.025,
    "wooded_land": 0.055,
    # Ground that shows.
    "bare_land": 0.06,
    "patchy_land": 0.03,
    "quarry": 0.04,
    "corridor": 0.035,
    "drone_site": 0.025,
    "bare": 0.02,
    "rugged": 0.03,
    # Coarse cells.
    "coarse": 0.055,
    "forested": 0.025,
    "flood_plain": 0.007,
    "radar_surface": 0.003,
}
"""Of the scenes, by the kinds that `Scenes` makes."""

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

STOCK, SIMULATED_PLACES = 14_000, 24
"""How many different scenes there are, and how many simulated places their collages draw on."""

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

SCENES, RATE = 56_000, 0.0006
"""How many scenes are shown, and the learning rate when starting from a trained model."""

DESCENT: dict[str, Any] = {"batches": 3, "last_rate": 8, "averaged": 0.4}
"""The other fields of `Schedule`."""

FINE_STOCK, FINE_SCENES = {"drone_site": 1500, "drone_quarry": 400}, 5000
FINE_DESCENT: dict[str, Any] = {"rate": 0.002, "batches": 1, "averaged": 0.3, "only_fine": True}
"""Then the networks for a drone's cells learn from such scenes alone. They begin as the cloud's and the last step's."""
