"""Fill the voids of a surface."""

import numpy as np
import xarray as xr

from dtmgrid.io.grids.georeference import Layout
from dtmgrid.io.grids.grid import Frame
from dtmgrid.io.rasters.dsm import as_dsm
from dtmgrid.io.rasters.listing import RasterSource
from dtmgrid.stages.fill import fill
from dtmgrid.stages.footprint import find_outside
from dtmgrid.tiling import Stages, Tiling


def fill_voids(dsm: xr.DataArray | RasterSource) -> xr.DataArray:
    """Fill voids with the solution of Laplace's equation, to within a centimetre.

    Args:
        dsm: Heights, as a DataArray or the path of a raster, of its tiles or of their folder.

    Returns:
        The same grid, lazily. Measured cells keep their values, and cells outside the data's footprint stay NaN.

    Examples:
        >>> import dtmgrid
        >>> dsm = dtmgrid.open_dsm("sample_data/stereo_dsm.tif")
        >>> bool(dtmgrid.fill_voids(dsm).count() > dsm.count())
        True
    """
    layout, dsm = Layout.of(dsm), as_dsm(dsm)
    stages = Stages()
    height = stages.store("height", dsm.data)
    outside = find_outside(stages, height, Frame.of(dsm).side, "measured" in dsm.coords)
    filled = stages.grid("filled", fill(stages, height, outside).read, Tiling.of_chunks(*dsm.data.chunks), np.float32)
    return layout.array(dsm.copy(data=filled, deep=False))
