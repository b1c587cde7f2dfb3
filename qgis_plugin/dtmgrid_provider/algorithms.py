"""The toolbox's algorithms: `dtmgrid extract` for a raster, and for a point cloud."""

import shlex
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsVectorLayer,
)

from . import command, sources

Parameters = dict[str, Any]

# A parameter is named after its option: WATER_MASK is --water-mask.
_CHOICES = {
    "ENGINE": ("Engine", {"crf": "CRF (learned)", "mrf": "MRF (graph cuts)"}),
    "SOURCE": ("Measured by", {"auto": "Detect", "lidar": "Lidar", "stereo": "Stereo imagery"}),
}
# Enums are named with their scope throughout, as Qt 6 requires and Qt 5 allows.
_KINDS = QgsProcessing.SourceType
_POINTS, _AREAS = [_KINDS.TypeVectorPoint], [_KINDS.TypeRaster, _KINDS.TypeVectorPolygon]
_LAYERS = {
    "GROUND_POINTS": ("Known terrain heights", _POINTS),
    "PRIOR": ("An older or coarser terrain", [_KINDS.TypeRaster]),
    "CANOPY_HEIGHT": ("A map of the trees' height", [_KINDS.TypeRaster]),
    "BREAKLINES": ("Breaklines", [_KINDS.TypeVectorLine, _KINDS.TypeVectorPolygon]),
    "WATER_MASK": ("Water, to be levelled", _AREAS),
    "GROUND_MASK": ("Known ground", _AREAS),
    "OBJECT_MASK": ("Known objects", _AREAS),
}
_MORE_RASTERS = {
    "UNCERTAINTY": "Error bound (90%)",
    "NDSM": "Height above terrain (nDSM)",
    "MASK": "Labels (1 ground, 2 object, 3 void)",
}
_HELP = """<p>Removes buildings and vegetation from {}, and fills the terrain beneath them.</p>
<p><b>Known terrain heights</b> are points with a Z, or a field named z or elevation. They help most under forest.</p>
<p>90% of the terrain's errors stay within the <b>error bound</b>.</p>
<p>The first run takes longer, as it compiles its numerical kernels.</p>"""


class _Extract(QgsProcessingAlgorithm):
    def createInstance(self) -> QgsProcessingAlgorithm:
        return type(self)()

    def tags(self) -> list[str]:
        return ["dtm", "dsm", "dem", "bare earth", "ground filter", "lidar"]

    def initAlgorithm(self, _configuration: object = None) -> None:
        for name, (title, choices) in _CHOICES.items():
            self.addParameter(QgsProcessingParameterEnum(name, title, list(choices.values()), defaultValue=0))
        decimal = QgsProcessingParameterNumber.Type.Double
        self.addParameter(
            QgsProcessingParameterNumber("RESOLUTION", "Cell size in metres", decimal, optional=True, minValue=0)
        )
        for name, (title, kinds) in _LAYERS.items():
            layer = QgsProcessingParameterMapLayer(name, title, optional=True, types=kinds)
            self.addParameter(layer if name in ("GROUND_POINTS", "PRIOR", "WATER_MASK") else _advanced(layer))
        self.addParameter(
            _advanced(QgsProcessingParameterString("EXTRA", "More options of dtmgrid extract", optional=True))
        )
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Terrain (DTM)"))
        for name, title in _MORE_RASTERS.items():
            self.addParameter(
                QgsProcessingParameterRasterDestination(name, title, optional=True, createByDefault=False)
            )

    def processAlgorithm(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        outputs = self.outputs(parameters, context)
        # QGIS has already asked before letting a file be replaced.
        arguments = ["extract", *self.input(parameters, context), outputs["OUTPUT"], "--overwrite"]
        for name, value in {**self._settings(parameters, context, feedback), **outputs}.items():
            arguments += [] if name == "OUTPUT" else [f"--{name.lower().replace('_', '-')}", value]
        arguments += _words(self.parameterAsString(parameters, "EXTRA", context))
        if command.run(arguments, feedback):
            return outputs
        context.setLayersToLoadOnCompletion({})
        return {}

    def input(self, parameters: Parameters, context: QgsProcessingContext) -> list[str]:
        """The input's path, and the options that go with it."""
        raise NotImplementedError

    def outputs(self, parameters: Parameters, context: QgsProcessingContext) -> dict[str, str]:
        """Asking for an output layer is what has QGIS load it afterwards."""
        paths = {name: self.parameterAsOutputLayer(parameters, name, context) for name in ("OUTPUT", *_MORE_RASTERS)}
        return {name: path for name, path in paths.items() if path}

    def _settings(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        settings = {
            name: list(choices)[self.parameterAsEnum(parameters, name, context)]
            for name, (_, choices) in _CHOICES.items()
        }
        if resolution := self.parameterAsDouble(parameters, "RESOLUTION", context):
            settings["RESOLUTION"] = str(resolution)
        for name in _LAYERS:
            layer = self.parameterAsLayer(parameters, name, context)
            if isinstance(layer, QgsVectorLayer):  # It may be filtered, in memory or in a database.
                settings[name] = self.parameterAsCompatibleSourceLayerPath(
                    parameters, name, context, [], "gpkg", feedback
                )
            elif layer is not None:
                settings[name] = sources.file_of(layer)
        return settings


class FromRaster(_Extract):
    def name(self) -> str:
        return "fromraster"

    def displayName(self) -> str:
        return "Terrain from a surface model"

    def shortHelpString(self) -> str:
        return _HELP.format("a surface model (DSM)")

    def initAlgorithm(self, _configuration: object = None) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Surface model (DSM)"))
        self.addParameter(QgsProcessingParameterExtent("BOUNDS", "Area", optional=True))
        super().initAlgorithm()

    def input(self, parameters: Parameters, context: QgsProcessingContext) -> list[str]:
        layer = self.parameterAsRasterLayer(parameters, "INPUT", context)
        if layer is None or layer.providerType() != "gdal":
            raise QgsProcessingException("The surface model must be a raster file: export the layer as a GeoTIFF.")
        arguments = sources.surface_of(layer)
        if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():  # as assigned in the project
            arguments += ["--crs", layer.crs().toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)]
        area = self.parameterAsExtent(parameters, "BOUNDS", context, layer.crs())
        if not area.isEmpty():
            arguments += ["--bounds", *map(str, (area.xMinimum(), area.yMinimum(), area.xMaximum(), area.yMaximum()))]
        return arguments


class FromCloud(_Extract):
    def name(self) -> str:
        return "fromcloud"

    def displayName(self) -> str:
        return "Terrain from a point cloud"

    def shortHelpString(self) -> str:
        return _HELP.format("a LAS, LAZ, PLY or text cloud")

    def initAlgorithm(self, _configuration: object = None) -> None:
        kinds = "Point clouds (*.las *.laz *.ply *.xyz *.txt *.csv);;All files (*.*)"
        self.addParameter(QgsProcessingParameterFile("INPUT", "Point cloud", fileFilter=kinds))
        super().initAlgorithm()
        self.addParameter(
            QgsProcessingParameterFileDestination(
                "CLASSIFIED", "Classified points", "LAZ (*.laz);;LAS (*.las)", optional=True, createByDefault=False
            )
        )

    def input(self, parameters: Parameters, context: QgsProcessingContext) -> list[str]:
        return [self.parameterAsFile(parameters, "INPUT", context)]

    def outputs(self, parameters: Parameters, context: QgsProcessingContext) -> dict[str, str]:
        points = self.parameterAsFileOutput(parameters, "CLASSIFIED", context)
        return {**super().outputs(parameters, context), **({"CLASSIFIED": points} if points else {})}


def _advanced(parameter: QgsProcessingParameterDefinition) -> QgsProcessingParameterDefinition:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def _words(line: str) -> list[str]:
    """Split as a shell would, but keep the backslashes of Windows's paths."""
    try:
        return shlex.split(line.replace("\\", "\\\\"))
    except ValueError as error:
        raise QgsProcessingException(f"More options: {error}.") from error
