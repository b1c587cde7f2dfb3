"""Work on grids of any size in flat memory: stages of one dask graph that pass tiles through a scratch folder."""

from dtmgrid.tiling.layer import Layer, interpolate
from dtmgrid.tiling.regions import TiledRegions
from dtmgrid.tiling.scenes import Readable, Result, StoredEstimate, StoredScene
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Shape, Tiling, Window
