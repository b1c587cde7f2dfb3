"""The toolbox's algorithms: `dtmgrid extract` for a raster and for a point cloud, and `dtmgrid edit`."""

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
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
    QgsVectorLayer,
)

from . import command, sources, suspects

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
<p>The <b>suspects</b> are the places to check first. Give them an action, and run <i>Edit a terrain</i>.</p>
<p>The first run takes longer, as it compiles its numerical kernels.</p>"""
_EDIT_HELP = """<p>Applies polygons, such as the suspects, in their order. Their field <b>action</b> says what to do:
<b>remove</b> a roof or a mound, <b>restore</b> the surface of a hill that was cut, <b>smooth</b>, or <b>flatten</b>
at the field <b>height</b> or the outline's lowest. No other cell changes.</p>"""


class _Command(QgsProcessingAlgorithm):
    def createInstance(self) -> QgsProcessingAlgorithm:
        return type(self)()

    def tags(self) -> list[str]:
        return ["dtm", "dsm", "dem", "bare earth", "ground filter", "lidar"]

    def finish(
        self,
        arguments: list[str],
        outputs: dict[str, str],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> dict[str, str]:
        # QGIS has already asked before letting a file be replaced.
        if command.run([*arguments, "--overwrite"], feedback):
            return outputs
        context.setLayersToLoadOnCompletion({})
        return {}

    def raster(self, parameters: Parameters, context: QgsProcessingContext) -> list[str]:
        """The input layer's path, and the options that have it read as QGIS shows it."""
        layer = self.parameterAsRasterLayer(parameters, "INPUT", context)
        if layer is None or layer.providerType() != "gdal":
            raise QgsProcessingException("The input must be a raster file: export the layer as a GeoTIFF.")
        arguments = sources.surface_of(layer)
        if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():  # as assigned in the project
            arguments += ["--crs", layer.crs().toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)]
        return arguments


class _Extract(_Command):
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
        polygons = _KINDS.TypeVectorPolygon
        self.addParameter(QgsProcessingParameterVectorDestination("SUSPECTS", "Suspects", polygons, optional=True))

    def processAlgorithm(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        outputs = self.outputs(parameters, context)
        arguments = ["extract", *self.input(parameters, context), outputs["OUTPUT"]]
        for name, value in {**self._settings(parameters, context, feedback), **outputs}.items():
            arguments += [] if name == "OUTPUT" else [f"--{name.lower().replace('_', '-')}", value]
        arguments += _words(self.parameterAsString(parameters, "EXTRA", context))
        if context.willLoadLayerOnCompletion(outputs.get("SUSPECTS", "")):
            context.layerToLoadOnCompletionDetails(outputs["SUSPECTS"]).setPostProcessor(suspects.Styler.create())
        return self.finish(arguments, outputs, context, feedback)

    def input(self, parameters: Parameters, context: QgsProcessingContext) -> list[str]:
        """The input's path, and the options that go with it."""
        raise NotImplementedError

    def outputs(self, parameters: Parameters, context: QgsProcessingContext) -> dict[str, str]:
        """Asking for an output layer is what has QGIS load it afterwards."""
        paths = {
            name: self.parameterAsOutputLayer(parameters, name, context)
            for name in ("OUTPUT", "SUSPECTS", *_MORE_RASTERS)
        }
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
        arguments, layer = self.raster(parameters, context), self.parameterAsRasterLayer(parameters, "INPUT", context)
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


class Edit(_Command):
    def name(self) -> str:
        return "edit"

    def displayName(self) -> str:
        return "Edit a terrain"

    def shortHelpString(self) -> str:
        return _EDIT_HELP

    def initAlgorithm(self, _configuration: object = None) -> None:
        decimal, actions = QgsProcessingParameterNumber.Type.Double, ["Skip them", *suspects.ACTIONS]
        for parameter in (
            QgsProcessingParameterRasterLayer("INPUT", "Terrain (DTM)"),
            QgsProcessingParameterFeatureSource("EDITS", "Polygons", [_KINDS.TypeVectorPolygon]),
            QgsProcessingParameterRasterLayer("DSM", "Surface model, for restore", optional=True),
            QgsProcessingParameterEnum("ACTION", "Polygons without an action", actions, defaultValue=0),
            QgsProcessingParameterNumber("BLEND", "Metres to fade in over", decimal, 2, minValue=0),
            QgsProcessingParameterRasterDestination("OUTPUT", "Edited terrain"),
        ):
            self.addParameter(parameter)

    def processAlgorithm(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, str]:
        edits = self.parameterAsCompatibleSourceLayerPath(parameters, "EDITS", context, [], "gpkg", feedback)
        output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        arguments = ["edit", *self.raster(parameters, context), edits, output]
        arguments += ["--blend", str(self.parameterAsDouble(parameters, "BLEND", context))]
        if action := self.parameterAsEnum(parameters, "ACTION", context):
            arguments += ["--action", suspects.ACTIONS[action - 1]]
        if (dsm := self.parameterAsRasterLayer(parameters, "DSM", context)) is not None:
            arguments += ["--dsm", sources.file_of(dsm)]
        return self.finish(arguments, {"OUTPUT": output}, context, feedback)


def _advanced(parameter: QgsProcessingParameterDefinition) -> QgsProcessingParameterDefinition:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def _words(line: str) -> list[str]:
    """Split as a shell would, but keep the backslashes of Windows's paths."""
    try:
        return shlex.split(line.replace("\\", "\\\\"))
    except ValueError as error:
        raise QgsProcessingException(f"More options: {error}.") from error
