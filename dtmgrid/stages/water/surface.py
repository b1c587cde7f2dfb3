"""The surface of water, from the heights of its shores alone.

Water is a network of small patches. Each connected body is level with the lowest point of its shore, unless it is
long and its banks fall along it. Such a river is cut into cross-sections by the distance from its mouth, and gets the
highest surface that never rises downstream and never overtops a bank. Lakes along it stay level, and so does
a sea that it flows into. A branch whose end lies lower than its fork flows away from the fork, to an outlet of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spsolve

from dtmgrid.kernels.jit.compiled import Mask

_RIVER_LENGTHS = (10, 6, 2.5)
"""How many widths long a river is at least, by how many of its two ends run off the data."""
_OPEN_SEA = 0.6  # Water that runs along the data's edge for this share of its length has one bank, not two.
_LEAST_FALL = 0.2  # Metres.
_POOL_WIDTH, _POOL_LENGTH = 3, 4  # A lake on a river is over 3 rivers wide, and under 4 of its own widths long.
_PIT_DEPTH, _PIT_REACH = 0.5, 3  # A dip in a bank this deep, in metres, and shorter than twice this many sections.
_SHORTEST_OUTFLOW = 2  # River widths. A shorter branch is a bay.
_OPEN_RIM = 0.3  # Wide water is a sea if the data's edge is this share of its rim.
_LEAST_BOUND = 0.15  # Metres.


def water_surface(patches: np.ndarray, links: np.ndarray, step: float) -> np.ndarray:
    """Three rows: each patch's level, a height that it must stay under if it flows, and its doubt. NaN for none.

    A patch has a `place` and an `area`, in metres; a `bank`, the lowest land beside it or infinity; and is `open` if
    it lies on the edge of the data. `links` are pairs of indices into `patches`, and `step` is twice a patch's side.
    """
    lengths = np.hypot(*(patches["place"][links[0]] - patches["place"][links[1]]).T)
    graph = sparse.csr_matrix((np.maximum(lengths, step / 100), tuple(links)), (len(patches),) * 2)
    count, body = connected_components(graph, directed=False)
    bank = patches["bank"].astype(float)
    lowest, highest = _least(body, bank, count), -_least(body, np.where(bank < np.inf, -bank, np.inf), count)
    level, ceiling = lowest[body], np.full(len(patches), np.nan)

    order = np.argsort(body, kind="stable")
    graph, starts = graph.maximum(graph.T)[order][:, order], np.searchsorted(body[order], np.arange(count + 1))
    for index in np.flatnonzero((highest > lowest + _LEAST_FALL) & (np.diff(starts) > 8)):
        span = slice(starts[index], starts[index + 1])
        if river := _river(_Body(graph[span, span], patches[order[span]], step)):
            level[order[span]], ceiling[order[span]] = river

    shore = np.flatnonzero((bank < np.inf) & (level < np.inf))
    rise = np.bincount(body[shore], abs(bank[shore] - level[shore]), count)
    doubt = np.maximum(rise / np.maximum(np.bincount(body[shore], minlength=count), 1), _LEAST_BOUND)[body]
    return np.where(np.isfinite(level), [level, ceiling, doubt], np.nan).astype(np.float32)


@dataclass(frozen=True)
class _Body:
    graph: sparse.csr_matrix
    """Symmetric, with lengths."""
    patches: np.ndarray
    step: float

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each link, in the order of the graph's data."""
        return np.repeat(np.arange(len(self.patches)), np.diff(self.graph.indptr)), self.graph.indices

    def weighted(self, weights: np.ndarray) -> sparse.csr_matrix:
        """Links of weight 0 are cut."""
        graph = self.graph.copy()
        graph.data = weights.astype(float)
        graph.eliminate_zeros()
        return graph

    def parts(self, kind: np.ndarray) -> np.ndarray:
        """Numbers the connected sets of patches of one kind."""
        return connected_components(self.weighted(kind[self.ends[0]] == kind[self.ends[1]]), directed=False)[1]


@dataclass(frozen=True)
class _Sections:
    """A body cut across at every step of a distance."""

    of_patch: np.ndarray
    position: np.ndarray
    width: np.ndarray
    bank: np.ndarray
    links: np.ndarray
    """Rows of a section and its neighbour upstream, from the source down."""

    @classmethod
    def cut(cls, body: _Body, distance: np.ndarray, pools: Mask | None = None) -> "_Sections":
        steps = np.floor(distance / body.step)
        section = body.parts(steps if pools is None else np.where(pools, -1, steps))
        position = np.bincount(section, distance) / np.bincount(section)
        down, up = section[body.ends[0]], section[body.ends[1]]
        links = np.unique(np.column_stack([down, up])[position[down] < position[up]], axis=0)
        width, bank = np.bincount(section, body.patches["area"]) / body.step, _least(section, body.patches["bank"])
        return cls(section, position, width, bank, links[np.argsort(-position[links[:, 1]], kind="stable")])

    def banks_without_pits(self) -> np.ndarray:
        """A closing along the river: one low blunder on a bank must not drain all that lies below it."""
        closed = np.where(self.bank < np.inf, self.bank, -np.inf)
        for extreme in [np.maximum] * _PIT_REACH + [np.minimum] * _PIT_REACH:
            extreme.at(closed, self.links.ravel(), closed[self.links[:, ::-1].ravel()])
        return np.maximum(closed, self.bank)


@dataclass(frozen=True)
class _Course:
    """The longest way up a body from its mouth."""

    mouth: int
    distance: np.ndarray
    sections: _Sections
    path: np.ndarray
    """A patch in each of its sections."""
    widths: np.ndarray
    lengths: np.ndarray
    """How far up each lies, counted in the widths of the water on the way."""

    @classmethod
    def from_mouth(cls, body: _Body, mouth: int) -> "_Course":
        distance, previous = dijkstra(body.graph, indices=mouth, return_predecessors=True)
        sections, way = _Sections.cut(body, distance), [int(distance.argmax())]
        while way[-1] != mouth:
            way.append(previous[way[-1]])
        path = np.array(way[::-1])
        path = path[np.diff(sections.of_patch[path], prepend=-1) != 0]
        widths = ndimage.uniform_filter1d(sections.width[sections.of_patch[path]], 3)
        # Sections taper at the ends of any shape, so each takes the width of wider water close by.
        for at, width in enumerate(widths.copy()):
            near = widths[max(0, at - int(0.75 * width / body.step)) : at + int(0.75 * width / body.step) + 1]
            np.maximum(near, width, out=near)
        return cls(mouth, distance, sections, path, widths, np.cumsum(body.step / widths))

    @property
    def width(self) -> float:
        """That of the river, rather than of the lakes along it."""
        order = np.argsort(self.widths)
        weights = np.cumsum(1 / self.widths[order])
        return float(self.widths[order][np.searchsorted(weights, weights[-1] / 2)])


def _river(body: _Body) -> tuple[np.ndarray, np.ndarray] | None:
    """The levels and ceilings of the patches; None if this is still water."""
    course = _main_course(body)
    if course.lengths[-1] < _RIVER_LENGTHS[_open_ends(body, course)]:
        return None
    pools = _pools(body, course)
    distance = _squared_to_the_banks(body, course, pools)
    sections = _Sections.cut(body, distance, pools)
    closed = sections.banks_without_pits()
    is_pit = (closed > sections.bank + _PIT_DEPTH) & (sections.position > (_PIT_REACH + 1) * body.step)
    is_pit[sections.of_patch[pools]] = False
    top = np.where(is_pit, closed, sections.bank)
    is_outflow = _outflows(sections, top, course.width)
    away = is_outflow[sections.links[:, 1]]
    links = np.concatenate([sections.links[~away], sections.links[away][::-1, ::-1]])
    for down, up in links.tolist():
        top[down] = min(top[down], top[up])
    if not _falls(course, sections, top):
        return None
    # A section is as high as it may be at its upper end, and at its lower end meets the one below.
    foot = top.copy()
    np.minimum.at(foot, links[:, 1], top[links[:, 0]])
    top, foot, upstream = top[sections.of_patch], foot[sections.of_patch], distance / body.step % 1
    upstream = np.where(is_outflow[sections.of_patch], 1 - upstream, upstream)
    with np.errstate(invalid="ignore"):  # beyond the last bank there is no level
        level = np.where(pools, top, foot + (top - foot) * upstream)
    return level, np.where(pools, np.nan, top)


def _outflows(sections: _Sections, banks: np.ndarray, width: float) -> Mask:
    """The sections of the branches that lead from a fork to another outlet. Branches are taken from the highest."""
    below: list[list[int]] = [[] for _ in banks]
    for down, up in sections.links.tolist():
        below[up].append(down)
    is_outflow, level = np.zeros(len(banks), bool), np.full(len(banks), np.nan)
    ends = np.setdiff1d(sections.links[:, 1], sections.links[:, 0])
    for end in ends[np.argsort(-np.where(banks[ends] < np.inf, banks[ends], -np.inf))].tolist():
        branch, forks, waiting = {end}, set[int](), [end]
        while waiting:
            for down in set(below[waiting.pop()]) - branch:
                if np.isnan(level[down]):
                    branch.add(down)
                    waiting.append(down)
                else:
                    forks.add(down)
        members = sorted(branch, key=lambda section: -sections.position[section])
        fork = max(forks, key=lambda section: sections.position[section], default=None)
        if fork is not None and (
            is_outflow[fork] or sections.position[end] > sections.position[fork] + _SHORTEST_OUTFLOW * width
        ):
            is_outflow[members] = banks[members[: _PIT_REACH + 1]].min() < level[fork] - _LEAST_FALL
        if is_outflow[end]:
            level[members[::-1]] = np.minimum.accumulate(banks[members[::-1]]).clip(max=level[fork])
        else:
            level[members] = np.minimum.accumulate(banks[members])
    return is_outflow


def _main_course(body: _Body) -> _Course:
    """From the lowest point of the banks, unless that is a pit."""
    banks = body.patches["bank"]
    course = _Course.from_mouth(body, int(banks.argmin()))
    closed, section = course.sections.banks_without_pits(), course.sections.of_patch
    if closed[section[course.mouth]] <= closed.min() + _LEAST_FALL:
        return course
    return _Course.from_mouth(body, int(np.where(closed[section] == closed.min(), banks, np.inf).argmin()))


def _open_ends(body: _Body, course: _Course) -> int:
    is_open = body.patches["open"]
    if np.isin(course.sections.of_patch[course.path], course.sections.of_patch[is_open]).mean() > _OPEN_SEA:
        return 0
    along = course.distance[is_open] / course.distance.max()
    return int((along < 0.25).any()) + int((along > 0.75).any())


def _pools(body: _Body, course: _Course) -> Mask:
    """The lakes along a river, with their bays."""
    area, radius = body.patches["area"], max(_POOL_WIDTH * course.width / 2, body.step)
    rim = np.flatnonzero(body.patches["open"] | (body.patches["bank"] < np.inf))
    depth = dijkstra(body.graph, indices=rim, min_only=True)
    if depth.max() <= radius:
        return np.zeros(len(area), bool)
    wide = (
        dijkstra(body.graph, indices=np.flatnonzero(depth > radius), min_only=True, limit=radius + body.step) < np.inf
    )
    part = body.parts(wide)
    is_compact = np.bincount(part, area) < _POOL_LENGTH * (2 * _least(part, -depth)) ** 2
    is_sea = np.bincount(part, body.patches["open"]) > _OPEN_RIM * np.bincount(part, depth == 0)
    pools = wide & (is_compact | is_sea)[part]
    if not pools.any():
        return pools
    part, away = body.parts(pools), dijkstra(body.graph, indices=np.flatnonzero(pools), min_only=True)
    length = -_least(part, -away)
    return pools | ((length**2 < _POOL_LENGTH * np.bincount(part, area)) | (length < radius))[part]


def _squared_to_the_banks(body: _Body, course: _Course, pools: Mask) -> np.ndarray:
    """The distance from the mouth, not counting lakes, and smoothed over the river's width to be even across it."""
    (one, other), lengths, area = body.ends, body.graph.data, body.patches["area"]
    distance = dijkstra(body.weighted(np.where(pools[one] & pools[other], 1e-9, lengths)), indices=course.mouth)
    width = course.sections.width[course.sections.of_patch]
    conductance = np.minimum(area[one], area[other]) * (np.minimum(width[one], width[other]) / lengths) ** 2
    coupling = body.weighted(np.where(pools[one] | pools[other], 0, conductance))
    system = sparse.diags(area + np.ravel(coupling.sum(axis=1))) - coupling
    smooth = spsolve(system.tocsc(), area * distance, permc_spec="MMD_AT_PLUS_A")
    return smooth - smooth.min()


def _falls(course: _Course, sections: _Sections, level: np.ndarray) -> bool:
    """Whether the water falls by more than the roughness of a level shore would make it."""
    along = sections.of_patch[course.path]
    known = sections.bank[along] < np.inf
    along, lengths = along[known], course.lengths[known]
    if len(along) < 2:
        return False
    evenly = np.interp(np.linspace(0, 1, 101), (lengths - lengths[0]) / np.ptp(lengths), level[along])
    low, high = np.percentile(evenly, [10, 90])
    roughness = np.percentile(sections.bank[along] - level[along], 75)
    return bool(high - low > max(_LEAST_FALL, 2 * roughness))


def _least(group: np.ndarray, values: np.ndarray, count: int | None = None) -> np.ndarray:
    least = np.full(count or group.max() + 1, np.inf)
    np.minimum.at(least, group, values)
    return least
