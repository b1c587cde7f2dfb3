"""Natural terrain: relief, hills, cliffs, quarries, terraces and lakes."""

import heapq

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.learn.simulator.world import Random, World, ramp

_COARSEST = 24  # Cells along a side. The main valleys are settled there, and finer grids add their branches.


def eroded_relief(rng: Random, side: int, rounding: tuple[float, float] = (0.5, 1.8)) -> Grid:
    """Heights in cells, with a mean slope of 1. `rounding` is the range, in cells, of the blur of crests and beds."""
    height = _carved(rng, side, concavity=rng.uniform(0.35, 0.65), hillslope=rng.scale(2, 40))
    height = ndimage.gaussian_filter(height, rng.scale(*rounding), mode="nearest")
    return height / magnitude(*gradient(height)).mean()


def _carved(rng: Random, side: int, concavity: float, hillslope: float) -> Grid:
    """Cells that drain fewer cells than `hillslope` are all about equally steep."""
    if side <= _COARSEST:
        height = 3 * rng.smooth((side, side), side / 5)
    else:
        height = 2 * enlarge(_carved(rng, (side + 1) // 2, concavity, hillslope / 2), 2, 2, (side, side))
    hardness = np.exp(rng.uniform(0.1, 0.4) * rng.smooth(height.shape, side / 12)).ravel()
    for _ in range(3):
        rough = height + rng.standard_normal(height.shape, np.float32) * magnitude(*gradient(height)) * 0.4
        balanced = _balanced(rough.ravel(), side, hardness, concavity, hillslope)
        height += (ndimage.gaussian_filter(balanced.reshape(side, side), 0.6, mode="nearest") - height) * 0.6
    return height


@kernel
def _balanced(height: Grid, side: int, hardness: Grid, concavity: float, hillslope: float) -> Grid:
    """Flood the land from the lowest place on its border, so that every cell drains to the one that reached it."""
    border = [i for i in range(len(height)) if i < side or i >= len(height) - side or i % side in (0, side - 1)]
    outlet = min([(height[i], i) for i in border])
    receiver, order, front = np.full(len(height), -1), np.empty(len(height), np.int64), [outlet]
    receiver[outlet[1]] = outlet[1]
    for done in range(len(height)):
        order[done] = cell = heapq.heappop(front)[1]
        for row in range(max(cell // side - 1, 0), min(cell // side + 2, side)):
            for col in range(max(cell % side - 1, 0), min(cell % side + 2, side)):
                if receiver[row * side + col] < 0:
                    receiver[row * side + col] = cell
                    heapq.heappush(front, (height[row * side + col], row * side + col))
    area, out = np.ones(len(height)), np.zeros_like(height)
    for cell in order[:0:-1]:
        area[receiver[cell]] += area[cell]
    for cell in order[1:]:
        run = 1.0 if abs(cell - receiver[cell]) in (1, side) else np.sqrt(2)
        out[cell] = out[receiver[cell]] + run * hardness[cell] * (1 + area[cell] / hillslope) ** -concavity
    return out


def relief(rng: Random, side: int, step: float, slope: float) -> World:
    """Fractal ground of about this slope, in places folded into sharp ridges and valleys."""
    field = rng.fractal(side, rng.uniform(2.3, 3.3), rng.scale(120, 1500) / step) * np.float32(step)
    if rng.chance(0.35):
        field = np.abs(field - float(rng.normal(0, 0.5) * field.std())) * float(rng.choice([-1, 1]))
    world = World.on(field * np.float32(slope), step)
    _, along, _ = world.axes(*world.anywhere(rng))
    world.terrain += along * np.float32(slope * rng.uniform(0, 1))
    if rng.chance(0.35):  # A valley floor or a plateau.
        level = float(np.quantile(world.terrain[::8, ::8], rng.uniform(0.15, 0.85)))
        above = world.terrain - level
        world.terrain = np.where(above * rng.choice([-1, 1, 1]) < 0, above * rng.uniform(0, 0.15), above)
    return world


def erode(world: World, rng: Random, slope: float) -> None:
    """Replace the ground by ridges and branching valleys."""
    factor = max(round(rng.scale(3, 12) / world.step), -(-len(world.terrain) // 140))
    coarse = eroded_relief(rng, len(world.terrain) // factor + 1) * np.float32(slope * factor * world.step)
    world.terrain = ndimage.uniform_filter(enlarge(coarse, factor, factor, world.terrain.shape), factor | 1)


def roughen(world: World, rng: Random, most: float) -> None:
    """Tussocks, hummocks and rock, in patches. `most` is the largest slope that they add."""
    bumps = rng.fractal(len(world.terrain), rng.uniform(1.6, 2.4), rng.scale(8, 60) / world.step)
    where = ramp(world.noise(rng, rng.scale(20, 150)) + rng.uniform(-0.5, 1.5))
    world.terrain += bumps * where * np.float32(world.step * rng.scale(most / 8, most))
    if rng.chance(0.5):  # Furrows, kerbs and stones.
        world.terrain += world.noise(rng, rng.scale(0.5, 2)) * where * rng.scale(0.02, 0.1 + most / 3)


def hill(world: World, rng: Random) -> None:
    """A knoll, a spoil heap or a mesa, standing alone."""
    radius = rng.scale(12, 160)
    window, along, across = world.axes(*world.anywhere(rng), reach=2.5 * radius)
    outline = 1 + 0.15 * world.noise(rng, radius / 3)[window]
    distance = magnitude(along / rng.uniform(1, 1.7), across) * outline / radius
    rise = ramp((1 - distance) * float(rng.choice([1, 1, 1.5, 2.5, 5])))
    rise = rise * rise * (3 - 2 * rise) if rng.chance(0.7) else rise
    world.terrain[window] += rise * min(radius * rng.uniform(0.1, 0.55), 45)


def dome(world: World, rng: Random) -> None:
    """A smooth hill or ridge, with flanks of up to 45 degrees."""
    radius = rng.scale(35, 220)
    _, along, across = world.axes(*world.anywhere(rng))
    stretch = rng.scale(1, 3)
    outline = 1 + rng.uniform(0, 0.12) * world.noise(rng, radius / 3)
    distance = magnitude(along / stretch, across) / radius * outline
    world.terrain += np.exp(-(distance**2).clip(max=30)) * radius * rng.uniform(0.15, 1.15)


def heaps(world: World, rng: Random, sizes: tuple[float, float] = (3, 14)) -> None:
    """Tipped spoil, rubble or outcrops: steep, uneven, and crowded together."""
    size = rng.scale(*sizes)
    where = ramp(world.noise(rng, rng.scale(25, 80)) - rng.uniform(0, 1.2))
    lumps = np.maximum(world.noise(rng, size) + 0.25 * world.noise(rng, size / 3) - rng.uniform(-0.5, 0.8), 0)
    world.terrain += np.minimum(lumps, rng.uniform(0.8, 3)) * where * size * rng.uniform(0.3, 1.1)


def cliff(world: World, rng: Random, height: float) -> None:
    """A step along a winding line, sheer or sloping, that may fade in and out."""
    _, _, across = world.axes(*world.anywhere(rng))
    bend = rng.scale(25, 200)
    across += world.noise(rng, bend) * bend * rng.uniform(0.05, 0.7)
    across += world.noise(rng, rng.scale(3, 15)) * rng.uniform(0, 1.5 + height / 8)
    width = max(height / rng.scale(0.7, 12), world.step / 2)
    face = ramp(across / (width * np.exp(0.4 * world.noise(rng, 30))))
    if rng.chance(0.5):  # Scree at the foot.
        share = rng.uniform(0.2, 0.7)
        face = (1 - share) * face + share * ramp(1 + across / (height * share * rng.uniform(1.3, 3))) ** 1.5
    if rng.chance(0.4):  # A scarp, whose back slopes away.
        face *= np.exp(-np.maximum(across, 0) / (height * rng.scale(4, 30) + 10))
    fading = ramp(0.5 * world.noise(rng, max(rng.scale(25, 150), 3 * height)) + rng.uniform(0.4, 1.5))
    world.terrain += face * fading * height


def plateau(world: World, rng: Random) -> None:
    """Land that ends in a cliff of even height, which may be sheer. The top is like the land below."""
    _, along, across = world.axes(*world.anywhere(rng))
    if rng.chance(0.3):
        across = rng.scale(50, 250) - magnitude(along / rng.uniform(1, 2), across)
    bend, height = rng.scale(15, 120), rng.scale(4, 80)
    across += world.noise(rng, bend) * bend * rng.uniform(0.15, 0.6) + world.noise(rng, 5) * rng.scale(0.05, 2)
    world.terrain += ramp(across * rng.scale(1.2, 60) / height) * height


def stockpiles(world: World, rng: Random, heights: tuple[float, float] = (2, 14), scatter: float = 45) -> None:
    """Cones and ridges of gravel, at its angle of repose."""
    slope, lumps = rng.uniform(0.55, 0.8), 1 + rng.uniform(0.02, 0.1) * world.noise(rng, 3)
    y, x, _ = world.anywhere(rng)
    for _ in range(rng.integers(2, 10)):
        height, ridge = rng.scale(*heights), rng.scale(3, 40) * rng.chance(0.4)
        place = y + rng.normal(0, scatter), x + rng.normal(0, scatter), rng.uniform(0, np.pi)
        window, along, across = world.axes(*place, reach=ridge + 2.5 * height)
        heap = (height - slope * magnitude((np.abs(along) - ridge).clip(0), across) * lumps[window]).clip(0)
        world.terrain[window] += heap
        world.clear[window] |= heap > 0


def quarry(world: World, rng: Random) -> None:
    """A pit dug in benches."""
    radius = rng.scale(30, 220)
    _, along, across = world.axes(*world.anywhere(rng))
    inside = radius - magnitude(along / rng.uniform(1, 2), across)
    for _ in range(rng.integers(1, 5)):
        depth = rng.scale(3, 22)
        edge = inside + world.noise(rng, radius / 4) * radius * 0.12 + world.noise(rng, 5) * rng.uniform(0, 1.5)
        world.terrain -= ramp(edge * rng.scale(0.8, 8) / depth) * depth
        inside = inside - rng.uniform(8, 45)


def pit(world: World, rng: Random) -> Grid:
    """Benches that rise from a floor, with rubble on their faces and berms along their rims.

    Returns each cell's distance beyond a line on the last bench.
    """
    y, x = world.extent * rng.uniform(0.25, 0.75, 2)
    _, along, across = world.axes(y, x, rng.uniform(0, np.pi))
    floor = world.extent * rng.uniform(0.08, 0.4)
    along, across = np.abs(along) / rng.scale(1, 4), np.abs(across)
    outward = (magnitude(along, across) if rng.chance(0.6) else np.maximum(along, across)) - floor
    outward += world.noise(rng, floor * rng.uniform(0.3, 1)) * floor * rng.uniform(0.05, 0.4)
    rubble = world.noise(rng, rng.scale(0.4, 2)) * rng.uniform(0.05, 0.7) + world.noise(rng, 4) * rng.uniform(0, 1.2)
    riser, steepness = rng.scale(3, 20), rng.scale(0.65, 4)
    for _ in range(rng.integers(1, 6)):
        height = riser * rng.uniform(0.6, 1.3)
        edge, run = outward + world.noise(rng, 12) * rng.uniform(0, 3), height / steepness
        on_face = ramp(edge / 2 + 1) * ramp((run - edge) / 2 + 1)
        berm = (rng.uniform(0.8, 2.5) - 0.7 * np.abs(edge - run - 3)).clip(0) * rng.chance(0.4)
        world.terrain += ramp(edge / run) * height + on_face * rubble + berm * (1 + 0.3 * rubble)
        outward -= run + rng.scale(4, 40)
        if (outward > 0).mean() < 0.15:
            break
    return np.asarray(outward, np.float32)


def benches(world: World, rng: Random) -> None:
    """A quarry's face or a staircase of scarps, across the whole world. Tracks and rubble lie on the treads."""
    _, _, across = world.axes(*world.anywhere(rng))
    bend = rng.scale(40, 250)
    across += world.noise(rng, bend) * bend * rng.uniform(0.05, 0.5)
    riser, tread, steepness = rng.scale(2, 18), rng.scale(6, 50), rng.scale(0.7, 6)
    world.terrain *= np.float32(rng.uniform(0.1, 1))
    for _ in range(rng.integers(1, 9)):
        height = riser * rng.uniform(0.6, 1.3)
        edge = across + world.noise(rng, 25) * tread * rng.uniform(0, 0.3) + world.noise(rng, 4) * rng.uniform(0, 1.5)
        scree = rng.uniform(0, 0.5) * ramp(world.noise(rng, 20) + rng.uniform(-1, 1))
        face = (1 - scree) * ramp(edge * steepness / height) + scree * ramp(1 + edge * 1.4 / height)
        world.terrain += face * height
        across -= tread * rng.uniform(0.5, 1.6) + height / steepness


def terraces(world: World, rng: Random) -> None:
    """Fields or gardens stepped along the contours."""
    slope = float(magnitude(*gradient(world.terrain[::8, ::8])).mean()) / (8 * world.step)
    riser = float(np.clip(slope * rng.scale(6, 40), 0.4, 6))
    tread, part = np.divmod(world.terrain / riser, 1)
    stepped = (tread + ramp((part - 0.5) / rng.scale(0.03, 0.4) + 0.5)) * riser
    where = ramp(world.noise(rng, rng.scale(20, 100)) * 2 + rng.uniform(-1, 2))
    world.terrain += where * (stepped - world.terrain) * rng.uniform(0.6, 1)


def lake(world: World, rng: Random) -> None:
    """Flood the lowest ground."""
    level = float(np.quantile(world.terrain[::8, ::8], rng.uniform(0.03, 0.4)))
    flooded = world.terrain < level
    world.terrain[flooded] = level - (rng.uniform(0.5, 3) if rng.chance(0.3) else 0)
    world.water |= flooded
    world.clear |= flooded
