"""Models of format 1: a cascade of boosted trees gives the labels, and the shipped networks a terrain to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.crf.classifier import HEIGHTS, Classifier, FeatureTable
from dtmgrid.engines.crf.default import schedule
from dtmgrid.engines.crf.default.method import GUIDE_LAYERS, Default
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.legacy.disputes import with_disputes_masked
from dtmgrid.engines.crf.model import Model, kind_of
from dtmgrid.engines.crf.odds import constrain, probability
from dtmgrid.kernels.blocks import block_sum, enlarge
from dtmgrid.kernels.filters.diffusion import spread, walls
from dtmgrid.kernels.filters.morphology import closing, dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import HALF, bends, blur, gradient, grow_into_voids, magnitude
from dtmgrid.kernels.filters.sweeps import climb, rises
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel
from dtmgrid.kernels.solvers.laplace import fill_laplace

_TINY = np.float32(1e-4)


def plane_pyramid(samples: Grid, levels: int, *, own_weight: float = 1.0, stiffness: float = 0.02) -> list[Grid]:
    """Planes on cells of 1, 2, 4... `2**levels` cells. Where no sample is near, they tend to zero.

    Samples are four layers: weight, offset down and right from the cell's centre, and height. Planes are three: the
    height at the centre, and the change per cell down and right.

    With `own_weight` 0 the finest planes predict each sample from its neighbours. `stiffness` is the weight of the
    level above, against 1 for a sample at the centre.
    """
    if levels:
        above = plane_pyramid(_centroids(samples), levels - 1, stiffness=stiffness)
        prior = enlarge(above[0], 2, 2, samples.shape)
    else:
        above, prior = [], np.zeros((3, *samples.shape[1:]), np.float32)
    _refit(samples, float(own_weight), float(stiffness), prior)
    return [prior, *above]


def _centroids(samples: Grid) -> Grid:
    """Merge blocks of 2 × 2. Weights saturate, so that sparse ground counts in full at a coarser level."""
    weight, height = samples[0], samples[3]
    down, right = (samples[1:3] + np.indices(weight.shape, np.int16) % 2 - HALF) / 2
    total = block_sum(weight, 2)
    means = [block_sum(weight * layer, 2) / (total + 1e-12) for layer in (down, right, height)]
    return np.stack([np.minimum(0.6 * total, 1), *means])


@kernel
def _refit(samples: Grid, own_weight: float, stiffness: float, planes: Grid) -> None:
    """Correct the level above's `planes`, in place, by ridge regression on each cell's 3 × 3 samples."""
    weight, down, right, height = samples[0], samples[1], samples[2], samples[3]
    rows, cols = weight.shape
    for row, col in np.ndindex(rows, cols):
        level, tilt_y, tilt_x = planes[0, row, col], planes[1, row, col] / 2, planes[2, row, col] / 2
        total, yy, xx = stiffness, 3 * stiffness, 3 * stiffness
        sum_y = sum_x = sum_z = xy = yz = xz = 0.0
        for i in range(max(row - 1, 0), min(row + 2, rows)):
            for j in range(max(col - 1, 0), min(col + 2, cols)):
                y, x = down[i, j] + i - row, right[i, j] + j - col
                z = height[i, j] - level - tilt_y * y - tilt_x * x
                w = weight[i, j] * max(1 - (x * x + y * y) / 4, 0) ** 3 * (own_weight if (i, j) == (row, col) else 1)
                total, sum_y, sum_x, sum_z = total + w, sum_y + w * y, sum_x + w * x, sum_z + w * z
                yy, xx, xy, yz, xz = yy + w * y * y, xx + w * x * x, xy + w * x * y, yz + w * y * z, xz + w * x * z
        y, x, z = sum_y / total, sum_x / total, sum_z / total
        yy, xx, xy, yz, xz = yy - y * sum_y, xx - x * sum_x, xy - x * sum_y, yz - y * sum_z, xz - x * sum_z
        more_y, more_x = (yz * xx - xz * xy) / (xx * yy - xy * xy), (xz * yy - yz * xy) / (xx * yy - xy * xy)
        planes[0, row, col] += z - more_y * y - more_x * x
        planes[1, row, col], planes[2, row, col] = tilt_y + more_y, tilt_x + more_x


@dataclass(frozen=True)
class Relief:
    scene: Scene
    measured: Mask
    covered: Mask
    """Measured, or in a gap of a few cells."""
    height: Grid
    """Gaps take a neighbour's height, and larger voids the trend's."""
    trend: Grid
    """The overview's terrain; on the overview itself, a smooth low surface."""
    above: Grid
    """The height above the trend, taken where it was measured."""
    offset: Grid
    base: Grid
    """A very smooth surface that planes are fitted above. The trend won't do: its mistakes would survive the fit."""
    above_base: Grid

    @classmethod
    def of(cls, scene: Scene) -> "Relief":
        measured = ~np.isnan(scene.height)
        offset = np.zeros((2, *measured.shape), np.float32) if scene.offset is None else np.nan_to_num(scene.offset)
        trend, base = _low_surfaces(scene.height) if scene.guide is None else scene.guide[:2]
        height, covered = scene.at_centres(*gradient(trend)), measured
        if not measured.all():
            height = grow_into_voids(grow_into_voids(height))
            covered = ~np.isnan(height)
            height = np.where(covered, height, trend)
        above_base = np.where(measured, scene.at_centres(*gradient(base)), height) - base
        return cls(scene, measured, covered, height, trend, height - trend, offset, base, above_base)

    @property
    def is_overview(self) -> bool:
        return self.scene.guide is None

    @property
    def wall(self) -> float:
        """A step between neighbours that smooth ground seldom makes, in metres."""
        return 0.15 + 0.15 * self.scene.cell + 0.25 * (self.scene.source == "stereo")

    def planes(self, weight: Grid, *, own_weight: float = 1.0, stiffness: float = 0.02) -> list[Grid]:
        """Local planes through the weighted cells, above the base, from the finest scale to the coarsest."""
        samples = np.stack([weight, self.offset[0], self.offset[1], self.above_base])
        return plane_pyramid(samples, 6 if self.is_overview else 4, own_weight=own_weight, stiffness=stiffness)

    def residual(self, planes: Grid) -> Grid:
        """Each measurement's height above the finest planes, at its own position."""
        level, down, right = planes
        return self.above_base - level - down * self.offset[0] - right * self.offset[1]


def _low_surfaces(height: Grid) -> tuple[Grid, Grid]:
    """Before anything is labelled, a trend and a base from the cells that lie low."""
    zero = np.zeros(height.shape, np.float32)
    low = height - opening(height, 3) <= 0.5
    if not low.any():
        return zero, zero
    datum = np.median(height[low])
    planes = plane_pyramid(np.stack([low, zero, zero, np.nan_to_num(height - datum)]), 8, stiffness=0.1)
    trend, base = (enlarge(planes[level][0], 2**level, 2**level, height.shape) + datum for level in (2, 6))
    return trend, base


def _survey(model: Model, overview: Scene) -> tuple[Grid, Grid]:
    """The log-odds, and a guide for the working grid: a terrain, a base, and the features that `describe` names."""
    relief = Relief.of(overview)
    log_odds, table = _run(relief, model.overview, also=model.doubt[0].features)
    terrain = overview_terrain(relief, constrain(model.doubt[0].log_odds(table, log_odds), overview))
    known = np.where(relief.measured, log_odds.clip(-8, 8), np.float32(0))
    lift, bulge = relief.height - terrain, terrain - opening(terrain, 6)
    return log_odds, np.stack([terrain, blur(terrain, 12), known, lift, bulge])


def _run(relief: Relief, classifiers: Sequence[Classifier], also: Sequence[str] = ()) -> tuple[Grid, FeatureTable]:
    needed = {name for classifier in classifiers for name in classifier.features}.union(also)
    table, regions = FeatureTable(relief.height.size, needed.__contains__), RegionFeatures(relief)
    segments = [Segments(name, relief, regions) for name in GATES if f"segment_{name}_area" in needed]
    top_hat, log_odds = describe(relief, table), np.zeros(relief.height.shape, np.float32)
    regions.describe(top_hat, table)
    for one in segments:
        one.describe(top_hat, table)
    for number, classifier in enumerate(classifiers):
        if number:
            chance = np.where(relief.measured, probability(log_odds), np.float32(0.5))
            regions.describe_labels(chance, log_odds, describe_labels(relief, log_odds, chance, table), table)
            for one in segments:
                one.describe_labels(chance, table)
        log_odds = constrain(classifier.log_odds(table, log_odds), relief.scene)
    return log_odds, table


_SURE = 4
"""Log-odds by which the trees must be sure of ground for the terrain to pass through it. Less climbs roofs."""


@dataclass(frozen=True)
class Format1:
    """The networks run twice: the second time, the trees' labels are masks wherever the two disagreed."""

    model: Model
    shipped: Default
    bias: float = 0

    def halo(self, cell: float) -> int:
        return schedule.working_halo(2)

    def survey(self, overview: Scene) -> Grid:
        log_odds, for_trees = _survey(self.model, overview)
        own = State(*self.shipped.survey(overview)[:-1]).log_odds
        guide = self.shipped.survey(with_disputes_masked(overview, own, self._biased(log_odds, overview), _SURE))
        return np.concatenate([guide, for_trees])

    def run(self, scene: Scene) -> Estimate:
        assert scene.guide is not None
        relief = Relief.of(replace(scene, guide=scene.guide[GUIDE_LAYERS:]))
        log_odds = self._biased(_run(relief, self.model.rounds)[0], scene)
        first = self.shipped.iterate(scene)
        again = self.shipped.iterate(with_disputes_masked(scene, first.state.log_odds, log_odds, _SURE))
        view = replace(again.view, scene=scene)
        outcome = replace(again, view=view, state=again.state._replace(log_odds=log_odds), changes=first.changes)
        return self.shipped.finish(outcome, scene, relabel=False)

    def _biased(self, log_odds: Grid, scene: Scene) -> Grid:
        return constrain(log_odds + np.float32(self.bias), scene)


@dataclass(frozen=True)
class _Fitting:
    stiffness: float
    """Of the local planes."""
    hold: float
    """Of the overview's membrane to those planes. Sparse ground on steep slopes needs a firm one."""
    wariness: float = 0
    """How much surer a cell must be for standing above a stiff membrane: one false cell on a roof lifts all of it."""


_FITTINGS = {
    "cloud": _Fitting(stiffness=0.15, hold=1000),
    "dsm": _Fitting(stiffness=0.15, hold=10, wariness=0.5),
    "stereo": _Fitting(stiffness=0.3, hold=100),
}
_LEAST_ODDS, _WEIGHT_PER_ODDS = np.float32(0.4), np.float32(0.2)


def overview_terrain(relief: Relief, doubt: Grid) -> Grid:
    """A membrane that is held to the local planes as firmly as the ground supports them."""
    fitting = _FITTINGS[kind_of(relief.scene)]
    if fitting.wariness:
        stiff = fill_laplace(relief.above_base, _odds(relief, doubt.clip(-10)) * np.float32(0.1), tolerance=0.02)
        doubt = doubt + fitting.wariness * np.log1p(np.square(np.nan_to_num(relief.above_base - stiff).clip(0)))
    odds = _odds(relief, doubt)
    weight = odds / (1 + odds)
    support = blur(weight).clip(0, 0.999)
    hold = np.float32(fitting.hold) * np.square(support / (1 - support))
    if hold.max() < 1e-3:
        return relief.trend
    planes = relief.planes(weight, stiffness=fitting.stiffness)[0]
    # Sure lidar ground keeps its own heights. Stereo's is noisy, and stays smoothed.
    fitted = planes[0] + relief.residual(planes) * weight * weight if relief.scene.source == "lidar" else planes[0]
    return relief.base + fill_laplace(fitted, hold, tolerance=0.005)


def _odds(relief: Relief, doubt: Grid) -> Grid:
    """That a cell is safe to take for ground, scaled, and cut to nothing where they are poor."""
    return (np.exp(-doubt.clip(-20, 20)) - _LEAST_ODDS).clip(0) * _WEIGHT_PER_ODDS * relief.measured


_RADII = (1, 2, 4, 8, 16)
_OVERVIEW_RADII = (*_RADII, 32, 48)


def describe(relief: Relief, table: FeatureTable) -> Grid:
    """Returns the height above the widest opening, which the features of regions build on."""
    table.put("cell", relief.scene.cell, 60)
    table.put("trend_slope", magnitude(*gradient(relief.trend)) / np.float32(relief.scene.cell), 4)
    table.put("above_trend", relief.above)
    _coverage(relief, table)
    despeckled = _vertex(relief, table)
    top_hat = _discs(relief, despeckled, table)
    _walks(relief, despeckled, table)
    if relief.scene.spread is not None:
        spread = np.nan_to_num(relief.scene.spread)
        table.put_layers("spread", "low middle top", spread)
        table.put("spread_around", blur(np.minimum(spread[1], np.float32(10)), 3))
    if relief.scene.guide is not None:
        table.put_layers("guide", "odds lift bulge", relief.scene.guide[2:])
    return top_hat


def _coverage(relief: Relief, table: FeatureTable) -> None:
    """Near the data's edge, every other feature sees only part of its surroundings."""
    table.put("measured_share", blur(relief.measured.astype(np.float32)), 1)
    start = np.where(relief.covered, np.float32(32), np.float32(0))
    start[[0, -1]] = start[:, [0, -1]] = 0
    table.put("edge_distance", climb(start, start, wall=np.inf, toll=1), 32)


def _vertex(relief: Relief, table: FeatureTable) -> Grid:
    """Returns the height above the trend, without pits that fewer than two neighbours share."""
    above = relief.above
    around = sliding_window_view(np.pad(above, 1, "edge"), above.shape).reshape(9, *above.shape)
    ranked = np.sort(np.delete(around, 4, axis=0), axis=0)
    table.put_layers("over", "lowest second middle seventh highest", [above - ranked[k] for k in (0, 1, 4, 6, 7)])
    bend = bends(relief.height)
    table.put_layers("bend", "least greatest smallest", bend)
    rough = blur(np.minimum(np.maximum(bend[1], -bend[0]), np.float32(3)), 2)
    table.put("roughness", rough, 4)
    table.put("least_roughness", erode(rough, 8), 4)
    table.put("slope", magnitude(*gradient(relief.height)) / np.float32(relief.scene.cell), 10)
    return np.maximum(above, ranked[1])


def _discs(relief: Relief, despeckled: Grid, table: FeatureTable) -> Grid:
    """Openings of the surface show buildings on any trend; those of the detrended surface, objects on slopes."""
    height, above = relief.height, relief.above
    lowest, reached, finer = despeckled + relief.trend, 0, height
    for radius in _OVERVIEW_RADII if relief.is_overview else _RADII:
        lowest, reached = erode(lowest, radius - reached), radius
        opened = dilate(lowest, radius)
        table.put(f"top_hat_{radius}", height - opened)
        if radius > 1:
            table.put(f"opening_step_{radius}", finer - opened)
        if radius in (4, 16):
            table.put(f"over_lowest_{radius}", height - lowest)
        finer = opened
    for radius in (2, 5):
        lowest = erode(above, radius)
        table.put(f"detrended_over_lowest_{radius}", above - lowest)
        table.put(f"detrended_top_hat_{radius}", above - dilate(lowest, radius))
    table.put("pit_depth", closing(above, 2) - above)
    table.put("under_highest", dilate(above, 4) - above)
    table.put("under_opening", dilate(erode(blur(above), 3), 7) - above)
    return height - finer


def _walks(relief: Relief, despeckled: Grid, table: FeatureTable) -> None:
    cell, wall, far = relief.scene.cell, relief.wall, relief.is_overview
    height = despeckled + relief.trend
    table.put_layers("jumps", "all both either mean", rises(height, wall=1.5 * wall, fade=0.985 if far else 0.9), 25)
    if table.wants("cone_all"):
        cones = rises(height, slope=0.3 * cell + 0.05, fade=1 if far else 0.95)
        table.put_layers("cone", "all both either mean", cones, 25)
    start = np.minimum(despeckled - erode(despeckled, 24 if far else 8), np.float32(6))
    table.put("climb", climb(relief.height, start, wall=1.5 * wall, toll=0.05 if far else 0.15), 8)


def describe_labels(relief: Relief, log_odds: Grid, chance: Grid, table: FeatureTable) -> Grid:
    """Returns the height above a stiff surface through the ground, which the features of regions build on."""
    # Equation 16's 1 − w, sharpened: a roof must have no weight at all, or the surface climbs it.
    weight = np.square(((0.55 - chance) * np.float32(1 / 0.45)).clip(0, 1)) * relief.measured
    table.put("log_odds", log_odds, 16)
    supple, stiff = _residuals(relief, weight, table)
    _nearby_ground(relief, weight, supple, table)
    if table.wants("ground_share"):
        _wider_ground(relief, weight, table)
    start = np.where(relief.measured, (log_odds + 5).clip(0, 6), np.float32(6))
    table.put("climb_from_ground", climb(relief.height, start, wall=relief.wall, toll=0.15), 8)
    if relief.is_overview:
        _terrain_shape(relief, supple, table)
        _membranes(relief, weight, table)
    return relief.height - stiff


def _residuals(relief: Relief, weight: Grid, table: FeatureTable) -> tuple[Grid, Grid]:
    """Heights above surfaces through the ground, from one that follows the neighbours to one that spans a block."""
    planes = relief.planes(weight, own_weight=0)
    surfaces = [planes[0][0], *(enlarge(planes[k][0], 2**k, 2**k, weight.shape) for k in range(1, len(planes) - 1))]
    residual, supple = relief.residual(planes[0]), surfaces[0] + relief.base
    table.put("residual_0", residual)
    for k, surface in enumerate(surfaces[1:], 1):
        table.put(f"residual_{k}", relief.above_base - surface)
    table.put("bulge", surfaces[1] - surfaces[3])
    table.put("terrain_slope", magnitude(*gradient(supple)) / np.float32(relief.scene.cell), 10)
    table.put("residual_scatter", blur(weight * np.abs(residual).clip(0, 2), 2), 2)
    return supple, surfaces[2] + relief.base


def _nearby_ground(relief: Relief, weight: Grid, supple: Grid, table: FeatureTable) -> None:
    near = blur(weight)
    table.put("ground_beside", near - weight / 4, 1)
    table.put("ground_around", blur(near, 4), 1)
    if table.wants("over_lowest_ground"):
        # A cliff's edge is level with the ground on one side, however far it stands above a surface through both.
        ground = np.where(weight > 0.8, relief.height, np.float32(np.nan))
        table.put("over_highest_ground", np.fmin(relief.height - dilate(ground, 2), np.float32(99)))
        table.put("over_lowest_ground", np.fmin(relief.height - erode(ground, 2), np.float32(99)))
    if table.wants("over_opened_terrain_2"):
        for radius in (2, 7):
            table.put(f"over_opened_terrain_{radius}", relief.height - opening(supple, radius))


def _wider_ground(relief: Relief, weight: Grid, table: FeatureTable) -> None:
    """A false patch of ground sets its own local surface, but is outvoted in a plain mean over a wider area."""
    mass, moment = (block_sum(layer, 8) for layer in (weight, weight * relief.height))
    for times in (1, 5):
        total = blur(mass, times)
        mean = (blur(moment, times) + 1e-3 * relief.trend[::8, ::8]) / (total + 1e-3)
        table.put(f"over_mean_ground_{times}", relief.height - enlarge(mean, 8, 8, weight.shape))
    table.put("ground_share", enlarge(blur(mass), 8, 8, weight.shape), 64)


def _terrain_shape(relief: Relief, terrain: Grid, table: FeatureTable) -> None:
    """Whether the terrain so far still has the shape of a building."""
    for radius in (16, 40):
        table.put(f"over_opened_terrain_{radius}", relief.height - opening(terrain, radius))
    table.put_layers("terrain_jumps", "all both either mean", rises(terrain, wall=relief.wall, fade=0.985), 15)


def _membranes(relief: Relief, weight: Grid, table: FeatureTable) -> None:
    """The papers' M-step, held so loosely that a few false cells can't lift it. It reaches across any roof."""
    for name, hold in (("supple", 0.1), ("stiff", 0.004)):
        surface = fill_laplace(relief.above_base, weight * weight * np.float32(hold), tolerance=0.02)
        table.put(f"over_{name}_membrane", np.nan_to_num(relief.above_base - surface))


class RegionFeatures:
    def __init__(self, relief: Relief) -> None:
        self._relief = relief
        self.gates, self.borders = walls(relief.height, relief.above, relief.wall)
        self._far = 0.97 if relief.is_overview else 0.94

    def describe(self, top_hat: Grid, table: FeatureTable) -> None:
        """How much of a region's border drops away, how much rises, and by how far; and whether it lies low."""
        for name, fade in (("near", 0.8), ("far", self._far)):
            drops, climbs, depth, above = spread(np.stack([*self.borders, self._relief.above]), self.gates, fade)
            border = drops + climbs + _TINY
            table.put(f"region_{name}_border", border, 4)
            table.put(f"region_{name}_drops", (drops - climbs) / border, 1)
            table.put(f"region_{name}_depth", depth / border)
            table.put(f"region_{name}_above", above)
        if not table.wants("region_low"):
            return
        guide_odds = top_hat if self._relief.scene.guide is None else self._relief.scene.guide[2]
        low, hat, odds = self._mean([(1 - 2 * top_hat).clip(0, 1), top_hat, guide_odds], self._far)
        table.put("region_low", low, 1)
        table.put_layers("region", "top_hat guide_odds", [hat, odds])

    def describe_labels(self, chance: Grid, log_odds: Grid, residual: Grid, table: FeatureTable) -> None:
        means = self._mean([chance - 0.5, log_odds, residual], 0.95 if self._relief.is_overview else 0.9)
        table.put("region_chance", means[0], 0.5)
        table.put_layers("region", "log_odds residual", means[1:])

    def _mean(self, layers: list[Grid], fade: float) -> list[Grid]:
        """Over measured cells."""
        stacked = np.stack([self._relief.measured, *layers])
        stacked[1:] *= stacked[0]
        count, *sums = spread(stacked, self.gates, fade)
        share = 1 / (count + _TINY)
        return [total * share for total in sums]


GATES = {"tight": 0.8, "loose": 0.15}
"""How open the way between two cells must be to join them."""

_WIDEST = 56
"""About the halo. On the working grid, all that the cells of a wider segment learn is that it is wide."""


class Segments:
    def __init__(self, name: str, relief: Relief, regions: RegionFeatures) -> None:
        joined = (regions.gates > GATES[name]) & relief.covered
        joined[0, :-1] &= relief.covered[1:]
        joined[1, :, :-1] &= relief.covered[:, 1:]
        self._name, self._borders, self._above = f"segment_{name}", regions.borders, relief.above
        lattice = np.zeros(np.multiply(joined.shape[1:], 2), bool)  # Cells, and between them the ways that are open.
        lattice[::2, ::2], lattice[1::2, ::2], lattice[::2, 1::2] = True, *joined
        numbers = ndimage.label(lattice)[0][::2, ::2]
        self._segment = numbers - 1
        self._area = np.bincount(self._segment.ravel()).astype(np.float32)
        sides = [max(span.stop - span.start for span in box) for box in ndimage.find_objects(numbers)]
        self._wide = np.flatnonzero(np.greater(sides, np.inf if relief.is_overview else _WIDEST))

    def describe(self, top_hat: Grid, table: FeatureTable) -> None:
        drops, climbs, depth = map(self._sums, self._borders)
        border = drops + climbs + np.float32(0.01)
        self._put(table, "area", np.log2(self._area) ** 2, 200)
        self._put(table, "drops", (drops - climbs) / border, 1)
        self._put(table, "depth", depth / border)
        self._put(table, "above", self._mean(self._above))
        self._put(table, "top_hat", self._mean(top_hat))
        self._put(table, "low", self._mean((1 - top_hat).clip(0, 1)), 1)

    def describe_labels(self, chance: Grid, table: FeatureTable) -> None:
        self._put(table, "chance", self._mean(chance - 0.5), 0.5)

    def _mean(self, values: Grid) -> Grid:
        return self._sums(values) / self._area

    def _sums(self, values: Grid) -> Grid:
        return np.bincount(self._segment.ravel(), values.ravel()).astype(np.float32)

    def _put(self, table: FeatureTable, name: str, values: np.ndarray, span: float = HEIGHTS) -> None:
        values[self._wide] = span if name == "area" else -span
        table.put(f"{self._name}_{name}", values[self._segment], span)
