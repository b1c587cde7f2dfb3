"""A CRF model from the user's own labelled data."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from dtmgrid.clouds.kernels.density import cell_for_density, point_density
from dtmgrid.engines.base import Preset, Source
from dtmgrid.engines.crf.engine import CRF
from dtmgrid.engines.crf.model import save_model
from dtmgrid.engines.levels import working_factor
from dtmgrid.engines.source.detector import detect_source
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.files.outputs import check_outputs, staged
from dtmgrid.io.inputs import names_clouds, refuse_data
from dtmgrid.io.points.cloud import list_files
from dtmgrid.learn.examples import Example
from dtmgrid.learn.fitting import engine_of, fit
from dtmgrid.learn.networks import require_torch
from dtmgrid.learn.surveys import Pair, cloud_examples, read_returns
from dtmgrid.learn.trees import Split, finished
from dtmgrid.storage.names import PathLike, file_name, is_on_disk

_BLOCK = 32  # Working cells along the side of an area.
_FEWEST_CELLS = 300


@dataclass(frozen=True)
class Training:
    """How the model does on areas that neither trained nor calibrated it."""

    error: float
    """The total error of its labels, in percent."""
    shipped_error: float
    """The shipped model's, on the same areas."""
    held_out: int
    """How many points, or cells of a raster, were scored."""
    rmse: float
    """Of its terrain, in metres."""
    shipped_rmse: float
    within: float
    """The percentage of the terrain's errors that its bound holds. NaN for the paper preset, which gives none."""


def train(
    labelled: PathLike | Sequence[PathLike | tuple[PathLike, PathLike]],
    model: PathLike,
    *,
    preset: Preset = "default",
    source: Source | Literal["auto"] = "auto",
    from_scratch: bool = False,
    crs: Any = None,
    z_unit: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Training:
    """Train the CRF engine and write the file that `CRF(model=...)` takes.

    Args:
        labelled: Classified clouds (ground is class 2 or 9) or folders; or rasters, each DSM followed by its DTM.
        model: Where to write.
        preset: The preset that the model is for. The default one needs the `train` extra.
        source: "lidar", "stereo", or "auto" to detect it for each input.
        from_scratch: Learn from this data alone. Otherwise the default preset refines the shipped model,
            which needs far less data.
        crs: As for `open_dsm`.
        z_unit: As for `open_dsm`.
        seed: The same data and seed give the same file.

    Examples:
        >>> import dtmgrid
        >>> dtmgrid.train("sample_data/cloud.laz", "town.model", preset="paper").held_out > 0
        True
    """
    shipped = CRF(preset=preset)
    if source not in ("auto", *get_args(Source)):
        raise ParameterError(f"there is no source {source!r}; choose auto, lidar or stereo")
    inputs = _inputs(labelled)
    refuse_data(model)
    check_outputs([model], [path for paths in inputs for path in paths], overwrite)
    if preset != "paper":
        require_torch()
    given = None if source == "auto" else source
    examples = [one for paths in inputs for one in _examples(paths, given, crs, z_unit)]
    training, calibration, held_out = _split(examples, np.random.default_rng(seed))

    learned = fit(Split(training, calibration), preset, seed, from_scratch=from_scratch)
    held_out = [example.working(any_source=shipped.ignores_source) for example in held_out]
    own, theirs = (_scores(engine, held_out) for engine in (engine_of(learned), shipped))
    notes = {"inputs": [file_name(paths[0]).name for paths in inputs], "seed": seed}
    with staged(model, overwrite=overwrite) as (draft,):
        save_model(replace(learned, notes=notes), draft)
    return Training(own.error, theirs.error, own.labels, own.rmse, theirs.rmse, own.within)


def _inputs(labelled: PathLike | Sequence[PathLike | tuple[PathLike, PathLike]]) -> list[tuple[PathLike, ...]]:
    """A cloud stands alone; rasters go in pairs."""
    given = [labelled] if isinstance(labelled, str | os.PathLike) else labelled
    paths = [path for entry in given for path in (entry if isinstance(entry, tuple | list) else [entry])]
    clouds, rasters = [p for p in paths if names_clouds(p)], [p for p in paths if not names_clouds(p)]
    for path in rasters:
        if is_on_disk(path) and not Path(path).exists():
            raise InputError(f"{path}: no such file; check the path")
    if not paths or (clouds and rasters) or len(rasters) % 2:
        raise ParameterError("give classified clouds, or else rasters in pairs: each DSM followed by its DTM")
    return [(path,) for path in list_files(clouds)] if clouds else list(zip(rasters[::2], rasters[1::2], strict=True))


def _examples(paths: tuple[PathLike, ...], source: Source | None, crs: Any, z_unit: str | None) -> list[Example]:
    if len(paths) == 2:
        pair = Pair.read(paths[0], paths[1], crs=crs, z_unit=z_unit)
        return list(pair.examples(source or detect_source([pair.surface])))
    returns = read_returns(paths[0], crs=crs, z_unit=z_unit)
    cell = cell_for_density(point_density(returns.x.astype(float), returns.y.astype(float)))
    source = source or detect_source([example.working().scene for example in cloud_examples(returns, cell, "lidar")])
    return list(cloud_examples(returns, cell, source))


def _split(examples: Sequence[Example], rng: np.random.Generator) -> list[list[Example]]:
    """Deal square areas to training, calibration and testing as 7 to 1 to 2. Each keeps its whole scene as context."""
    hands: list[list[Example]] = [[], [], []]
    for example in examples:
        block = _BLOCK * working_factor(example.scene.cell)
        rows, cols = (np.arange(n) // min(block, -(-n // 4)) for n in example.counted.shape)
        area = rows[:, None] * (cols[-1] + 1) + cols
        dealt = np.resize([0, 2, 0, 1, 0, 0, 2, 0, 0, 0], area.max() + 1)
        hand_of = rng.permutation(dealt)[area]
        for number, hand in enumerate(hands):
            if (part := example.within(hand_of == number)).labelled.any():
                hand.append(part)
    labels = np.concatenate([np.empty(0, bool), *(example.is_object[example.labelled] for example in hands[0])])
    if not all(hands) or min(labels.sum(), (~labels).sum()) < 0.7 * _FEWEST_CELLS:
        raise InputError(f"too little to learn from: give at least {_FEWEST_CELLS} cells each of ground and objects")
    return hands


class _Scores(NamedTuple):
    error: float
    labels: int
    rmse: float
    within: float


def _scores(engine: CRF, examples: Sequence[Example]) -> _Scores:
    wrong, errors, bounds = [], [], []
    for example in examples:
        estimate = finished(engine, example)
        if example.points is None:
            wrong.append((estimate.ground == example.is_object)[example.labelled])
        else:
            wrong.append(engine.label_points(example.points, example.scene, estimate) == example.point_is_object)
        errors.append(np.abs(estimate.terrain - example.terrain)[example.counted])
        bounds += [] if estimate.uncertainty is None else [estimate.uncertainty[example.counted]]
    mistakes, error = np.concatenate(wrong), np.concatenate(errors)
    within = 100 * float(np.mean(error <= np.concatenate(bounds))) if len(bounds) == len(errors) else np.nan
    return _Scores(100 * float(mistakes.mean()), len(mistakes), float(np.sqrt(np.nanmean(error**2))), within)
