"""Breaklines as evidence: settle the heights along each, and bend the terrain through them with a sharp break."""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Estimate, Points
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import box_mean, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.multigrid import GridSystem, bordered, solve
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, Ground, sampled
from dtmgrid.stages.evidence.points import by_region, lenient
from dtmgrid.stages.evidence.reading.heights import Provenance
from dtmgrid.stages.evidence.trial import OUTLIER, SURE, Usual, Verdict, examine

_USUAL = Usual(offset=(0, 1), scale=(0, 0.01), scatter=0.3)
_DEEPEST_BED = 3.0  # Metres. A channel's bed lies below the water that the surface shows, so less is no datum's offset.
_LEEWAY = 1.0  # Metres of deviation that a line may find in any terrain, since engines round breaks off.
_FADE = (1.0, 15.0)  # Metres over which a change falls by a factor of e: the least and the most.
_LONGEST_FADE = 32  # Cells.
_NEAR = 6.0  # Metres from a line within which doubtful relief gives way to a smooth slope.
_EDGE = 0.05  # The share of a blur that may fall outside the data.
_PINNED = 1e3  # The weight of a line's cell, where a link between cells has 1.
_LINE_BOUND, _TOLERANCE = 0.3, 0.005  # Metres.
_LONGEST_OBJECT, _OBJECT_HEIGHT = 150.0, 1.0  # Metres. A shorter and higher rise along a line is not its crest.
_CREST, _BANK, _SMOOTH = 12.0, 6.0, 0.35  # Metres along a bank over which it is judged; its most height and roughness.
_STRAY = (0.005, 0.3)  # Metres by which a line leaves the straight for each hidden metre, and for each of its grade.
_DOUBTFUL, _FADE_PER_BOUND = 1.5, 5.0  # The bound at which relief gives way wholly; metres of fade for each of bound.
_MARGIN = 4.0  # Metres beside what hides a line, within which the surface is blurred towards it.


def test(marks: np.ndarray, provenance: Provenance) -> Verdict:
    return examine(lenient(marks), _USUAL, provenance)


def believed(marks: np.ndarray, edges: np.ndarray, verdict: Verdict) -> tuple[np.ndarray, np.ndarray]:
    """The heights of samples along lines that have them, and their bounds; NaN where they fail.

    `edges` numbers the straight pieces that they lie on, with a gap after each line.
    """
    marks = marks.copy()
    marks["noise"] = np.hypot(marks["noise"], _LEEWAY)
    errors, (variance, failed) = verdict.errors(marks), by_region(marks, verdict)
    room = verdict.room(marks)[0] + _LEEWAY**2
    wild = abs(errors) > OUTLIER * np.sqrt(room + marks["noise"] ** 2)

    # A wrong vertex spoils both of its edges, though parts of them lie near enough to the terrain.
    first = np.flatnonzero(np.diff(edges, prepend=-1))
    last, joined = np.append(first[1:], len(edges)) - 1, np.diff(edges[first]) == 1
    rise = errors[last] - errors[first]
    spike = np.minimum(abs(rise[:-1]), abs(rise[1:])) * (rise[:-1] * rise[1:] < 0) * joined
    spike = (spike > _DEEPEST_BED) & (abs(errors[last[:-1]]) > spike / 2)
    spoilt = wild[first] | wild[last] | np.append(spike, False) | np.append(False, spike)

    failed |= np.repeat(spoilt, last - first + 1) | wild | (errors > marks["cover"] + 2 * _LEEWAY)
    excess = np.maximum(variance - marks["noise"] ** 2 - (2 * _USUAL.scatter) ** 2, 0)
    share = room / (room + 4 * excess)
    errors += verdict.offset * (abs(verdict.offset) < _DEEPEST_BED)
    return np.where(failed, np.nan, marks["terrain"] + share * errors), BOUND_DEVIATIONS * np.sqrt(excess)


def profile(terrain: Grid, surface: Grid, seen: Mask, deviation: Grid, step: float) -> np.ndarray:
    """Two rows for a line without heights, whose samples are `step` metres apart: its heights, and their bounds.

    It has the surface's heights where it is seen, and runs straight between them. Beyond the last they are NaN.
    """

    def window(metres: float) -> int:
        return 2 * round(metres / step / 2) + 1

    terrain, is_ground = terrain.astype(float), seen & (deviation < SURE)
    smooth = ndimage.gaussian_filter1d(
        np.where(np.isnan(surface), terrain, surface), max(1 / step, 0.5), mode="nearest"
    )
    # A low, smooth crest is seen too, even if the engine removed it.
    top = np.nan_to_num(smooth, nan=1e5)
    rough = ndimage.uniform_filter1d(
        abs(top - ndimage.uniform_filter1d(top, window(_CREST), mode="nearest")), window(_CREST)
    )
    lowest = ndimage.grey_opening(top, window(_LONGEST_OBJECT), mode="nearest")
    is_bank = (top - terrain < _BANK) & (top - lowest < _OBJECT_HEIGHT) & (rough < _SMOOTH)
    anchored = (is_ground | is_bank) & ~np.isnan(surface + smooth)
    anchored = ndimage.minimum_filter1d(anchored, window(2 * _MARGIN)) | (anchored & is_ground & (step > _MARGIN))
    if anchored.sum() < 2:
        return np.full((2, len(terrain)), np.nan)

    total, weight = ndimage.gaussian_filter1d([np.where(anchored, smooth, 0), anchored], _MARGIN / 2 / step)[
        :, anchored
    ]
    straight = np.interp(np.arange(len(terrain)), np.flatnonzero(anchored), total / weight, np.nan, np.nan)
    # A straight run is the more doubtful the longer the gap, and the hillier the line.
    known = straight[~np.isnan(straight)]
    lag = min(window(_LONGEST_OBJECT / 3), len(known) - 1)
    grade = np.mean(abs(known[lag:] - known[:-lag])) / (lag * step)
    variance = (ndimage.distance_transform_edt(~anchored, step) * (_STRAY[0] + _STRAY[1] * grade)) ** 2
    own = deviation**2 + np.square(straight - terrain) / 4
    share = own / (own + variance + 1e-9)
    heights = np.minimum(terrain + share * (straight - terrain), np.where(anchored, np.inf, top + _OBJECT_HEIGHT))
    return np.stack([heights, BOUND_DEVIATIONS * np.sqrt(share * variance)])


def halo(cell: tuple[float, float]) -> int:
    """Cells, for five fades. It is even, so that a sample between two cells is rounded alike in every window."""
    return 2 * int(2.5 * np.clip(_FADE[1] / min(cell), 2, _LONGEST_FADE))


def followed(ground: Ground, samples: Points, bounds: Grid) -> Estimate:
    """`samples` are under a cell apart along each line, and `bounds` are on their heights.

    The change is a membrane that is pinned at the lines. It fades within metres on ground that was seen, and over
    tens of metres where the bound is wide.
    """
    cell, shape, reach = ground.lattice.cell, ground.terrain.shape, min(ground.lattice.box(_NEAR)) // 2
    cells, sample_cell, count = np.unique(samples.cells(shape), return_inverse=True, return_counts=True)

    def in_cells(values: Grid) -> Grid:
        means = np.zeros(shape, np.float32)
        means.flat[cells] = np.bincount(sample_cell, np.nan_to_num(values)) / count
        return means

    on_line = in_cells(np.ones_like(bounds)) > 0
    nearest = ndimage.distance_transform_edt(~on_line, cell, return_distances=False, return_indices=True)
    distance = magnitude(
        *(nearest - np.indices(shape, np.int32)).astype(np.float32) * np.array(cell, "f4")[:, None, None]
    )
    line_bound = np.maximum(in_cells(bounds), _LINE_BOUND)[*nearest]
    del nearest  # The solver needs the memory.
    near = np.exp(-np.square(np.square(distance / np.float32(_NEAR))))
    missed = dilate(abs(in_cells(samples.height - sampled(ground.terrain, samples))), reach)
    doubt = box_mean(np.maximum(BOUND_DEVIATIONS * ground.slack(), missed), (reach // 2, reach // 2))
    # The engine's own rounded break would otherwise show beside the sharp one.
    base = ground.terrain + near * np.minimum(doubt / _DOUBTFUL, 1) ** 2 * _smoothing(ground.terrain, cell)

    fade = np.maximum(
        np.clip(_FADE_PER_BOUND * doubt, _FADE[0], min(_FADE[1], _LONGEST_FADE * min(cell))), max(cell) / 2
    )
    east, south = np.full(shape, cell[0] / cell[1], np.float32), np.full(shape, cell[1] / cell[0], np.float32)
    east[:, -1] = south[-1] = 0
    system = GridSystem(*map(bordered, (east, south, cell[0] * cell[1] / fade**2 + np.float32(_PINNED) * on_line)))
    load = bordered(_PINNED * in_cells(samples.height - sampled(base, samples)))
    terrain = base + solve(system, load, _TOLERANCE)[1 : shape[0] + 1, 1 : shape[1] + 1]

    terrain = near * terrain + (1 - near) * ground.under_surface(terrain - ground.terrain)
    narrowed = line_bound + (ground.bound - line_bound) * (1 - np.exp(-distance / _FADE[1]))
    return ground.moved_to(terrain, np.minimum(ground.bound, narrowed))


def _smoothing(terrain: Grid, cell: tuple[float, float]) -> Grid:
    """What a blur would add to the terrain. It fades out at the data's edge, where a blur would bend a slope."""
    (down, across), inside = (max(round(_NEAR / side), 1) for side in cell), ~np.isnan(terrain)
    relative = np.nan_to_num(terrain - np.nanmean(terrain))

    def blurred(values: Grid) -> Grid:
        values = np.pad(values, ((3 * down,) * 2, (3 * across,) * 2), mode="reflect", reflect_type="odd")
        for _ in range(3):
            values = box_mean(values, (down, across))
        return values[3 * down : -3 * down, 3 * across : -3 * across]

    if inside.all():
        return blurred(relative) - relative
    share = blurred(inside.astype(np.float32)).clip(1 - _EDGE, 1)
    return np.asarray((blurred(relative) / share - relative) * (1 - (1 - share) / _EDGE))
