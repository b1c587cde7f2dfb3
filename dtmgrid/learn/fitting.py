"""A model from a few labelled scenes."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dtmgrid.engines.base import Preset
from dtmgrid.engines.crf.engine import CRF
from dtmgrid.engines.crf.model import Model, save_model, shipped_model
from dtmgrid.engines.levels import working_factor
from dtmgrid.learn.augmentation import bent, flipped
from dtmgrid.learn.bounds import calibrated
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.design import new_networks
from dtmgrid.learn.simulator.world import Random, pick
from dtmgrid.learn.trees import Split, fit_label_field, fit_point_rule

_SIDE = 256  # Working cells along the side of the piece of a scene that each lesson sees.
_CELLS_PER_PIECE = 1000  # One piece is drawn for this many labelled working cells, within `_PIECES`.
_PIECES = (120, 4000)
_REFINING_RATE, _STARTING_RATE = 0.001, 0.015  # Higher learns faster, and forgets more.
_BENT, _BENDINGS = 0.5, 4
"""The share of pieces whose land is bent, and how many bent copies of the calibration areas there are. Otherwise the
networks learn one place's relief by heart, and the bound holds nowhere else."""


def fit(split: Split, preset: Preset, seed: int, *, from_scratch: bool) -> Model:
    """From examples on their own cells."""
    working = Split(*([one.working(any_source=preset != "paper") for one in part] for part in split))
    if preset == "paper":
        return Model(preset, rounds=(fit_label_field(working, seed),))
    from dtmgrid.learn.networks.descent import Descent, Schedule

    shipped, cells = shipped_model(), [int(example.labelled.sum()) for example in working.training]
    start = new_networks(seed) if from_scratch else shipped.networks
    assert start is not None
    pieces = int(np.clip(sum(cells) / _CELLS_PER_PIECE, *_PIECES))
    schedule = (
        Schedule(3 * pieces, _STARTING_RATE, seed)
        if from_scratch
        else Schedule(pieces, _REFINING_RATE, seed, last_rate=4)
    )
    descent = Descent(start, schedule)
    descent.advance(partial(_piece, split, cells), schedule.scenes)
    networks = descent.networks()
    if from_scratch:  # The network for the other kind of input has learned nothing.
        learned = networks.cloud if split.training[0].scene.from_points else networks.raster
        networks = replace(networks, raster=learned, cloud=learned)
    rng, copies = Random(seed, 2), -(-_BENDINGS // len(working.calibration))
    model = Model("default", calibrated(networks, (bent(one, rng) for one in [*working.calibration] * copies)))
    if split.training[0].points is None:
        return model
    rule = fit_point_rule(engine_of(model), working, seed, None if from_scratch else shipped.points[0])
    return replace(model, points=(rule,))


def engine_of(model: Model) -> CRF:
    """By way of a file, so that what is measured is what would be stored."""
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, path := Path(folder) / "draft.model")
        return CRF(preset=model.preset, model=path)


def _piece(split: Split, cells: list[int], rng: Random) -> Example:
    example = pick(rng, split.training, cells)
    example = flipped(example.cropped(*example.somewhere(rng, _SIDE * working_factor(example.scene.cell))), rng)
    return bent(example, rng) if rng.chance(_BENT) else example
