"""Run by QGIS's own Python: load the plugin from a folder, run the jobs on stdin, and print what became of each."""

import json
import sys

from qgis.core import QgsApplication, QgsProcessingFeedback, QgsProject, QgsRasterLayer, QgsRasterRange, QgsVectorLayer

application = QgsApplication([], False)
application.initQgis()
sys.path += [f"{application.pkgDataPath()}/python/plugins", sys.argv[1]]


class Feedback(QgsProcessingFeedback):
    def __init__(self, cancel):
        super().__init__()
        self.steps = []
        self.progressChanged.connect(self.steps.append)
        if cancel:
            self.progressChanged.connect(lambda _: self.cancel())


def attempt(algorithm, parameters, command, cancel=False, nodata=()):
    import processing
    from processing.core.ProcessingConfig import ProcessingConfig

    ProcessingConfig.setSettingValue("DTMGRID_COMMAND", command)
    QgsProject.instance().clear()
    if nodata:
        parameters["INPUT"] = layer = QgsRasterLayer(parameters["INPUT"], "input")
        layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(*ends) for ends in nodata])
    feedback, error = Feedback(cancel), None
    try:
        processing.runAndLoadResults(algorithm, parameters, feedback=feedback)
    except Exception as failure:
        error = str(failure)
    layers = {layer.source(): layer.isValid() for layer in QgsProject.instance().mapLayers().values()}
    styles = [
        [layer.renderer().type(), layer.labelsEnabled(), layer.fields().field("action").editorWidgetSetup().config()]
        for layer in QgsProject.instance().mapLayers().values()
        if isinstance(layer, QgsVectorLayer)
    ]
    return {"styles": styles, "error": error, "log": feedback.textLog(), "progress": feedback.steps, "layers": layers}


def main():
    import qgis.utils
    from processing.core.Processing import Processing

    Processing.initialize()
    qgis.utils.plugin_paths = [sys.argv[1]]
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin("dtmgrid_provider")
    assert qgis.utils.startProcessingPlugin("dtmgrid_provider")
    outcomes = {name: attempt(**job) for name, job in json.load(sys.stdin).items()}
    assert qgis.utils.unloadPlugin("dtmgrid_provider")
    assert application.processingRegistry().providerById("dtmgrid") is None
    print(json.dumps(outcomes))


main()
application.exitQgis()
