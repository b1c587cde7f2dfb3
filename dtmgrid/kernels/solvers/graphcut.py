"""The exact minimum of a two-label Potts energy on a grid of four-connected cells.

PyMaxflow holds the GIL and spends most of its time on cells whose label was never in doubt. So those are settled
first, by a kernel that releases it, and only the rest become a graph.
"""

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

try:
    import maxflow
except ImportError:  # It has no wheel for some systems, and there it isn't installed.
    maxflow = None

_MOST_CAPACITY = 2**29

Sides = NDArray[np.int8]
"""1 where a cell is certainly chosen, -1 where it certainly isn't, 0 where the cut must decide."""


def minimum_cut(cost: Grid, bonds: Grid) -> Mask:
    """Choose the cells that minimise the sum of their `cost` plus the `bonds` between a chosen cell and another.

    `bonds` has two layers, none negative: to the cell below and to the cell on the right, with 0 at the grid's edge.
    """
    flat_cost, flat_bonds, cols = cost.ravel(), bonds.reshape(2, -1), cost.shape[1]
    sides = settle(flat_cost, flat_bonds, cols)
    chosen = sides > 0
    doubtful = np.flatnonzero(sides == 0)
    if doubtful.size:
        cut = cut_by_scipy if maxflow is None else cut_by_pymaxflow
        chosen[doubtful] = cut(*_subgraph(flat_cost, flat_bonds, cols, sides, doubtful))
    return chosen.reshape(cost.shape)


def cut_by_pymaxflow(cost: np.ndarray, first: np.ndarray, second: np.ndarray, strength: np.ndarray) -> Mask:
    """The nodes to choose, given their costs and the bonds between pairs. Of equal minima, the one with the fewest."""
    graph = maxflow.GraphFloat(cost.size, strength.size)
    nodes = graph.add_nodes(cost.size)
    graph.add_edges(first, second, strength, strength)
    graph.add_grid_tedges(nodes, np.maximum(cost, 0), np.maximum(-cost, 0))
    graph.maxflow()
    return np.asarray(graph.get_grid_segments(nodes))


def cut_by_scipy(cost: np.ndarray, first: np.ndarray, second: np.ndarray, strength: np.ndarray) -> Mask:
    """The same, several times more slowly. Capacities must be 32-bit integers, so they are rounded to 8 digits."""
    from scipy import sparse
    from scipy.sparse import csgraph

    count = cost.size
    bonded = np.bincount(first, strength, count) + np.bincount(second, strength, count)
    limit = 2 * bonded.max() or 1.0  # A cost that outweighs all of a node's bonds decides as well as a larger one.
    nodes, source, sink = np.arange(count), count, count + 1
    tails = np.concatenate([first, second, np.where(cost < 0, source, nodes)])
    heads = np.concatenate([second, first, np.where(cost < 0, nodes, sink)])
    capacity = np.concatenate([strength, strength, np.abs(cost).clip(max=limit)]) * (_MOST_CAPACITY / limit)
    ends = tails.astype(np.int32), heads.astype(np.int32)
    graph = sparse.csr_array((np.rint(capacity).astype(np.int32), ends), (count + 2, count + 2))
    spare = (graph - csgraph.maximum_flow(graph, source, sink).flow) > 0
    chosen = np.zeros(count + 2, bool)
    chosen[csgraph.breadth_first_order(spare, source, return_predecessors=False)] = True
    return chosen[:count]


@kernel
def settle(cost: Grid, bonds: Grid, cols: int) -> Sides:
    """Find cells that take their cheaper label whatever the others do. The arrays are flattened.

    A set of cells that prefer the same label keeps it if their preferences pay for every bond that leaves the set.
    A cell may borrow from a neighbour in the set, up to the bond between them; one still in debt drops out.
    """
    size = cost.size
    sides = np.empty(size, np.int8)
    spare = np.empty(size, np.float32)
    for cell in range(size):
        sides[cell] = 1 if cost[cell] < 0 else -1
        spare[cell] = abs(cost[cell])
    for axis in range(2):
        step = 1 if axis else cols
        for cell in range(size - step):
            if sides[cell] != sides[cell + step]:
                spare[cell] -= bonds[axis, cell]
                spare[cell + step] -= bonds[axis, cell]

    lent = np.zeros((2, size), np.float32)  # from each cell to the next one along an axis
    debtors = np.empty(size, np.int32)
    count = 0
    for cell in range(size):
        if spare[cell] < 0:
            debtors[count] = cell
            count += 1
    while count:
        count -= 1
        cell = debtors[count]
        for leaving in range(2):  # first try to borrow, then pass the bonds on to the neighbours
            for way in range(4):
                axis, sign = way >> 1, 1 - 2 * (way & 1)
                other = cell + sign * (1 if axis else cols)
                if other < 0 or other >= size or sides[other] != sides[cell]:
                    continue
                edge = min(cell, other)
                credit = bonds[axis, edge] + np.float32(sign) * lent[axis, edge]
                if leaving:
                    if 0 <= spare[other] < credit:
                        debtors[count] = other
                        count += 1
                    spare[other] -= max(credit, np.float32(0))
                else:
                    loan = max(min(-spare[cell], spare[other], credit), np.float32(0))
                    spare[cell] += loan
                    spare[other] -= loan
                    lent[axis, edge] -= np.float32(sign) * loan
            if spare[cell] >= 0:
                break
        if spare[cell] < 0:
            sides[cell] = 0
    return sides


@kernel
def _subgraph(
    cost: Grid, bonds: Grid, cols: int, sides: Sides, doubtful: NDArray[np.intp]
) -> tuple[NDArray[np.float64], NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]:
    """The doubtful cells' costs, with their bonds to settled cells folded in, and the edges among them."""
    node_of = np.empty(cost.size, np.int32)
    net_cost = np.empty(doubtful.size)
    first, second = np.empty(2 * doubtful.size, np.int32), np.empty(2 * doubtful.size, np.int32)
    strength = np.empty(2 * doubtful.size)
    edges = 0
    for node in range(doubtful.size):
        cell = doubtful[node]
        node_of[cell] = node
        net_cost[node] = cost[cell]
        for axis in range(2):
            step = 1 if axis else cols
            if cell + step < cost.size:
                net_cost[node] -= sides[cell + step] * bonds[axis, cell]
            if cell >= step:
                bond = bonds[axis, cell - step]
                net_cost[node] -= sides[cell - step] * bond
                if sides[cell - step] == 0 and bond > 0:
                    first[edges], second[edges], strength[edges] = node_of[cell - step], node, bond
                    edges += 1
    return net_cost, first[:edges], second[:edges], strength[:edges]
