"""A model from a few labelled scenes."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dtmgrid.engines.base import Preset
from dtmgrid.engines.crf.engine import CRF
from dtmgrid.engines.crf.model import Model, Networks
from dtmgrid.engines.crf.model_file import save_model, shipped_model
from dtmgrid.learn.augmentation import flipped
from dtmgrid.learn.bounds import bound_scale
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.descent import descend
from dtmgrid.learn.networks.design import new_networks
from dtmgrid.learn.networks.learner import Schedule
from dtmgrid.learn.simulator.world import Random
from dtmgrid.learn.trees import Split, fit_label_field, fit_point_rule

_SIDE = 320  # Working cells along the side of the piece of a scene that each step sees.
_CELLS_PER_PIECE = 1000  # One piece is drawn for this many labelled cells, within `_PIECES`.
_PIECES = (160, 4000)
_REFINING_RATE, _STARTING_RATE = 0.001, 0.003  # Higher learns faster, and forgets more.


def fit(split: Split, preset: Preset, seed: int, *, from_scratch: bool) -> Model:
    if preset == "paper":
        return Model(preset, rounds=(fit_label_field(split, seed),))
    shipped, cells = shipped_model(), np.array([example.labelled.sum() for example in split.training])
    start = new_networks(seed) if from_scratch else shipped.networks
    assert start is not None
    pieces = int(np.clip(cells.sum() / _CELLS_PER_PIECE, *_PIECES))
    schedule = Schedule(2 * pieces, _STARTING_RATE, seed) if from_scratch else Schedule(pieces, _REFINING_RATE, seed)
    networks = descend(start, partial(_piece, split, cells / cells.sum(), seed), schedule)
    if from_scratch:  # The network for the other kind of input has learned nothing.
        learned = networks.for_working(split.training[0].scene)
        networks = replace(networks, raster=learned, cloud=learned)
    model = calibrated(networks, split.calibration)
    if split.training[0].points is None:
        return model
    rule = fit_point_rule(engine_of(model), split, seed, None if from_scratch else shipped.points[0])
    return replace(model, points=(rule,))


def calibrated(networks: Networks, examples: Iterable[Example]) -> Model:
    scale = bound_scale(engine_of(Model("default", replace(networks, bound_scale=1))), examples)
    return Model("default", replace(networks, bound_scale=scale))


def engine_of(model: Model) -> CRF:
    """By way of a file, so that what is measured is what would be stored."""
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, path := Path(folder) / "draft.model")
        return CRF(preset=model.preset, model=path)


def _piece(split: Split, shares: np.ndarray, seed: int, number: int) -> Example:
    rng = Random(seed, number, 1)
    example = split.training[rng.choice(len(shares), p=shares)]
    return flipped(example.cropped(*example.somewhere(rng, _SIDE)), rng)
