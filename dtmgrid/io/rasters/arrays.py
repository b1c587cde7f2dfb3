"""Any library's DataArray as a raster: the one way in for DSMs, masks, images and grids to be written."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.errors import InputError
from dtmgrid.io.crs.horizontal import height_datum, same_plane
from dtmgrid.io.grids.georeference import crs_of, grid_dims, grid_mapping_of, grids_in, in_yx, with_attrs_restored
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.voids import HeightDecoder
from dtmgrid.io.rasters.warping import Warp, resample
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, version_of
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.names import file_name

_origins: dict[tuple[str, str], "_Origin"] = {}


@dataclass(frozen=True)
class StoredArray:
    """Values as they are stored, with all that tells where they lie and which are voids. Nothing is computed."""

    data: xr.DataArray
    """Lazy, and (y, x) or (band, y, x)."""
    grid: GeoGrid
    decoder: HeightDecoder
    masked: da.Array | None
    """NaN where the mask or alpha band of the array's file marks a void, and 0 elsewhere. rioxarray ignores both."""

    @classmethod
    def of(
        cls, given: xr.DataArray | xr.Dataset, role: str, chunk_size: int = CHUNK_SIZE, *, may_lack_crs: bool = False
    ) -> Self:
        """`role` is what messages call it, such as "the DSM"."""
        array = one_array(given, role, may_lack_crs=may_lack_crs)
        if array.size == 0 or array.dtype.kind not in "biuf":
            raise InputError(f"{role} holds no numbers: it is {array.dtype} of shape {array.shape}")
        grid, masked = GeoGrid.of(array), None
        has_coords = set(grid_dims(array)) <= set(array.coords) or "xc" in array.coords
        data = in_yx(array)
        data = data if data.chunks else data.chunk({"y": chunk_size, "x": chunk_size})
        if origin := _Origin.of(array):
            grid, masked = origin.completed(grid, has_coords, role), origin.mask_on(grid, data.data.chunks[-2:])
            data = origin.without_alpha(data)
        if lone := [dim for dim in data.dims[:-2] if data.sizes[dim] == 1]:
            data = data.squeeze(lone, drop=True)
        if data.ndim > 3:
            raise InputError(f"{role} has the dimensions {array.dims}; select one grid, e.g. with .isel()")
        if data.attrs.get("_Unsigned") in ("true", True) and data.dtype.kind == "i":
            data = data.copy(data=data.data.astype(f"u{data.dtype.itemsize}"), deep=False)
        name = file_name(array.encoding.get("source", role)).name
        return cls(data, grid, HeightDecoder.of_array(name, data.dtype, array.attrs, array.encoding), masked)

    def decoded(self, decoder: HeightDecoder) -> da.Array:
        """Float32, with NaN for voids."""
        stored = self.data.data.rechunk({0: -1}) if self.data.ndim == 3 else self.data.data
        values = stored.map_blocks(decoder, meta=np.empty((0,) * stored.ndim, np.float32))
        return values if self.masked is None else values + self.masked


def one_array(given: xr.DataArray | xr.Dataset, role: str, *, may_lack_crs: bool = False) -> xr.DataArray:
    """The array, or a Dataset's only grid, with the CRS that `xr.open_dataset` leaves in a variable of its own."""
    if isinstance(given, xr.Dataset):
        if len(names := grids_in(given)) != 1:
            listed = ", ".join(map(str, names)) or "none"
            raise InputError(f"{role} is a Dataset whose grids are {listed}; give one of them, as a DataArray")
        array = given[names[0]]
    else:
        array = given
    array = with_attrs_restored(array)
    mapping = array.attrs.get("grid_mapping")
    if not mapping or grid_mapping_of(array) or crs_of(array):
        return array
    if isinstance(given, xr.Dataset) and mapping in given:
        return array.assign_coords({mapping: ((), 0, given[mapping].attrs)})
    with suppress(KeyError, OSError, ValueError), xr.open_dataset(array.encoding["source"]) as source:
        return array.assign_coords({mapping: ((), 0, source[mapping].attrs)})
    if may_lack_crs:
        return array
    raise InputError(f"{role} has left its CRS in the variable {mapping!r}; open its file with decode_coords='all'")


@dataclass(frozen=True)
class _Origin:
    """The file that rioxarray read an array from, which knows more than the array was told."""

    bands: Bands
    grid: GeoGrid

    @classmethod
    def of(cls, array: xr.DataArray) -> "_Origin | None":
        """The last is kept for further crops, unless it has sidecars. A new sidecar would change its folder."""
        if "rasterio_dtype" not in array.encoding or not (source := array.encoding.get("source")):
            return None
        if (origin := _origins.get(key := (source, version_of([source, Path(source).parent])))) is None:
            with suppress(InputError), open_raster(source) as file:
                origin = cls(Bands.of(file, limit=1), GeoGrid.of_file(file))
            if origin and origin.bands.is_one_file:
                _origins.clear()
                _origins[key] = origin
        return origin

    def completed(self, grid: GeoGrid, has_coords: bool, role: str) -> GeoGrid:
        """The array's grid, with the vertical datum that GDAL hides by default."""
        if not has_coords and grid.transform == self.grid.transform and grid.shape != self.grid.shape:
            raise InputError(f"{role} was cropped, but has no coordinates to tell where; open it with dtmgrid.open_dsm")
        if grid.crs and len(grid.crs.axis_info) == 2 and height_datum(self.grid.crs):
            return replace(grid, crs=self.grid.crs) if same_plane(grid.crs, self.grid.crs) else grid
        return grid

    def without_alpha(self, data: xr.DataArray) -> xr.DataArray:
        if self.bands.alpha and "band" in data.indexes and data.sizes["band"] > 1:
            return data.drop_sel(band=self.bands.alpha, errors="ignore")
        return data

    def mask_on(self, grid: GeoGrid, chunks: tuple[tuple[int, ...], ...]) -> da.Array | None:
        if not (self.bands.alpha or self.bands.has_mask):
            return None
        mask = self.bands.lazy(_nan_where_masked, CHUNK_SIZE)
        has_same_cells = grid.shape == self.grid.shape and grid.transform[:5:4] == self.grid.transform[:5:4]
        if has_same_cells and same_plane(grid.crs, self.grid.crs):
            return mask[0].rechunk(chunks)  # It was at most moved.
        return resample(mask, Warp.between(grid, self.grid), chunks, nearest=True)[0]


def _nan_where_masked(stored: np.ma.MaskedArray) -> Grid:
    return np.where(np.ma.getmaskarray(stored), np.float32(np.nan), np.float32(0))
