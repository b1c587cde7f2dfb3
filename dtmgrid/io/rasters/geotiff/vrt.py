"""The XML of a GDAL virtual raster that indexes tiles."""

from collections.abc import Iterable
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rasterio.dtypes import dtype_rev, typename_fwd

from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.version import __version__

_BLOCK = 512  # The COG driver's default.


class Source(NamedTuple):
    name: str
    """Relative to the index."""
    top: int
    left: int
    height: int
    width: int


def index_of(data: Writable, sources: Iterable[Source]) -> bytes:
    rows, cols = data.grid.shape
    root = _element(None, "VRTDataset", rasterXSize=cols, rasterYSize=rows)
    if data.grid.crs:
        _element(root, "SRS", data.grid.crs.to_wkt())
    if not data.grid.transform.is_identity:
        _element(root, "GeoTransform", ", ".join(map(str, data.grid.transform.to_gdal())))
    metadata = _element(root, "Metadata")
    for key, value in (data.tags | {"TIFFTAG_SOFTWARE": f"dtmgrid {__version__}"}).items():
        _element(metadata, "MDI", value, key=key)
    dtype = typename_fwd[dtype_rev[data.values.dtype.name]]
    band = _element(root, "VRTRasterBand", dataType=dtype, band=1)
    stated = {"Description": data.name, "NoDataValue": data.nodata, "UnitType": data.unit}
    for tag, text in (stated | dict(zip(("Scale", "Offset"), data.packing, strict=True))).items():
        if text is not None:
            _element(band, tag, text)
    for source in sources:
        size = {"xSize": source.width, "ySize": source.height}
        entry = _element(band, "SimpleSource")
        _element(entry, "SourceFilename", source.name, relativeToVRT=1)
        _element(entry, "SourceBand", 1)
        # With these, GDAL opens a tile only when it is read.
        properties = {"RasterXSize": source.width, "RasterYSize": source.height, "DataType": dtype}
        _element(entry, "SourceProperties", None, **properties, BlockXSize=_BLOCK, BlockYSize=_BLOCK)
        _element(entry, "SrcRect", None, xOff=0, yOff=0, **size)
        _element(entry, "DstRect", None, xOff=source.left, yOff=source.top, **size)
    indent(root)
    return tostring(root, encoding="utf-8")


def _element(parent: Element | None, tag: str, text: object = None, **attributes: object) -> Element:
    texts = {name: str(value) for name, value in attributes.items()}
    element = Element(tag, texts) if parent is None else SubElement(parent, tag, texts)
    element.text = None if text is None else str(text)
    return element
