"""Run an engine over the working grid, chunk by chunk, guided by its survey."""

from dataclasses import replace
from functools import partial

import numpy as np

from dtmgrid.engines.base import ALIGNMENT, OVERVIEW_FACTOR, Engine, Estimate, Scene, Surveyor
from dtmgrid.errors import ParameterError
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.stages import surveying
from dtmgrid.tiling import Index, Stages, StoredEstimate, StoredScene, Tiling, Window

CHUNK_SIZE = 512
"""Larger chunks are no faster, since what they save in halos they lose in the cache."""

ITERATIONS = 64
"""How many iterations' changes are reported."""


def label(stages: Stages, engine: Engine, scene: StoredScene, chunk_size: int) -> StoredEstimate:
    """Add the engine's stages. The terrain that they leave has NaN wherever it is to be filled."""
    guide = surveying.survey(stages, engine, scene) if isinstance(engine, Surveyor) else None
    tiling = Tiling.regular(scene.height.tiling.whole.shape, _aligned(chunk_size))
    estimate = StoredEstimate.named(stages.scratch, "engine", tiling)
    halo = _aligned(engine.halo(scene.cell))
    stages.each("label", partial(_label_chunk, engine, scene, guide, halo, estimate), tiling)
    return estimate


def reach(engine: Engine, cell: float) -> int:
    """How many working cells away the surface can bear on a cell's label."""
    return _aligned(engine.halo(cell)) + surveying.REACH * (OVERVIEW_FACTOR if isinstance(engine, Surveyor) else 1)


def pooled_changes(estimate: StoredEstimate) -> Grid:
    """The share of all measured cells whose label each iteration changed; NaN after the last."""
    scratch, changed, cells, longest = estimate.ground.scratch, np.zeros(ITERATIONS), 0, 0
    for name in filter(scratch.has, (f"changes.{index}" for index in estimate.ground.tiling.indices())):
        count, *shares = scratch.load(name)
        changed[: len(shares)] += count * np.array(shares)
        cells, longest = cells + count, max(longest, len(shares))
    changed[longest:] = np.nan
    return (changed / cells).astype(np.float32)


def constrained(scene: Scene, terrain: Grid, ground: Mask, probability: Grid) -> tuple[Grid, Mask, Grid]:
    """Overrule labels that contradict the masks, and leave voids to the fill. Where masks overlap, objects win."""
    void, nan = np.isnan(scene.height), np.float32(np.nan)
    if scene.known_ground is not None:
        terrain = np.where(scene.known_ground & ~ground, scene.height, terrain)
        ground, probability = ground | scene.known_ground, np.where(scene.known_ground, np.float32(0), probability)
    if scene.known_object is not None:
        terrain = np.where(scene.known_object & ground, nan, terrain)
        ground, probability = ground & ~scene.known_object, np.where(scene.known_object, np.float32(1), probability)
    if not void.any():
        return terrain, ground, probability
    return np.where(void, nan, terrain), ground & ~void, np.where(void, nan, probability)


def _aligned(cells: int) -> int:
    return -(-int(cells) // ALIGNMENT) * ALIGNMENT


def _label_chunk(
    engine: Engine,
    scenes: StoredScene,
    guide: surveying.StoredGuide | None,
    halo: int,
    stored: StoredEstimate,
    index: Index,
) -> None:
    tiling = stored.ground.tiling
    if scenes.height.is_blank(tiling.window(index)):
        return
    window = tiling.window(index, halo)
    scene, core = scenes.read(window), tiling.window(index).within(window)
    measured = ~np.isnan(scene.height[core])
    if not (cells := np.count_nonzero(measured)):
        return
    estimate = engine.run(replace(scene, guide=guide.read(window)) if guide else scene)
    _check(engine, estimate, window)
    ground = np.asarray(estimate.ground, bool)
    probability = np.asarray(~ground if estimate.probability is None else estimate.probability, np.float32)
    terrain, ground, probability = constrained(scene, np.asarray(estimate.terrain, np.float32), ground, probability)
    stored.write(index, terrain[core], ground[core], probability[core])
    if estimate.uncertainty is not None:
        bound = np.array(estimate.uncertainty[core], np.float32)
        bound[(ground != np.asarray(estimate.ground, bool))[core] & measured] = np.nan  # A mask overruled the engine.
        stored.uncertainty.write(index, bound)
    if estimate.guide and scene.subcell is not None:
        stored.guide.write(index, np.stack([layer[core] for layer in estimate.guide]))
    stored.ground.scratch.save(f"changes.{index}", np.array([cells, *estimate.changes[:ITERATIONS]], float))


def _check(engine: Engine, estimate: object, window: Window) -> None:
    """An engine may be the user's own."""
    if not (isinstance(estimate, Estimate) and _fits(estimate, window)):
        raise ParameterError(
            f"the engine {engine.name} must return an Estimate of the scene's shape, without infinities"
        )
    if estimate.uncertainty is not None and np.any(np.less(estimate.uncertainty, 0) | np.isinf(estimate.uncertainty)):
        raise ParameterError(f"the engine {engine.name} gave a negative or infinite uncertainty; give metres, or NaN")


def _fits(estimate: Estimate, window: Window) -> bool:
    optional = [values for values in (estimate.probability, estimate.uncertainty) if values is not None]
    shapes = {np.shape(values) for values in (estimate.ground, estimate.terrain, *optional)}
    return shapes == {window.shape} and not np.isinf(estimate.terrain).any()
