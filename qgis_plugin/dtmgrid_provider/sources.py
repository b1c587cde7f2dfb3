"""A raster layer as a file that the command reads as QGIS shows it."""

from qgis.core import (
    QgsMapLayer,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsRasterFileWriter,
    QgsRasterLayer,
    QgsRasterNuller,
    QgsRasterPipe,
)


def surface_of(layer: QgsRasterLayer) -> list[str]:
    """The input's path and options. One nodata value of the layer's own needs no copy, unless values are scaled.

    QGIS's value is one after scale and offset, and the command's is one as stored.
    """
    provider = layer.dataProvider()
    ranges, is_scaled = provider.userNoDataValues(1), (provider.bandScale(1), provider.bandOffset(1)) != (1, 0)
    if len(ranges) == 1 and ranges[0].min() == ranges[0].max() and not (is_scaled or _has_options(layer)):
        return [layer.source(), f"--nodata={ranges[0].min()!r}"]
    return [file_of(layer)]


def file_of(layer: QgsMapLayer) -> str:
    """The layer's own source, unless it has options or nodata values that only QGIS knows. Then it is copied."""
    if not isinstance(layer, QgsRasterLayer) or layer.providerType() != "gdal":
        return layer.source()
    return _copy(layer) if _has_options(layer) or layer.dataProvider().userNoDataValues(1) else layer.source()


def _has_options(layer: QgsRasterLayer) -> bool:
    parts = QgsProviderRegistry.instance().decodeUri("gdal", layer.source())
    return "|" in layer.source() or any(parts.get(name) for name in ("openOptions", "credentialOptions", "authcfg"))


def _copy(layer: QgsRasterLayer) -> str:
    provider, path = layer.dataProvider(), QgsProcessingUtils.generateTempFilename("layer.tif")
    pipe, nuller = QgsRasterPipe(), QgsRasterNuller()
    nuller.setNoData(1, provider.userNoDataValues(1))
    pipe.set(provider.clone())
    pipe.insert(1, nuller)
    size = provider.xSize(), provider.ySize()
    if QgsRasterFileWriter(path).writeRaster(pipe, *size, provider.extent(), layer.crs(), layer.transformContext()):
        raise QgsProcessingException(f"{layer.name()} could not be copied: export the layer as a GeoTIFF.")
    return path
