"""How the suspects look once loaded: coloured by kind, numbered by rank, with a drop-down for the action."""

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsEditorWidgetSetup,
    QgsFillSymbol,
    QgsPalLayerSettings,
    QgsProcessingLayerPostProcessorInterface,
    QgsRendererCategory,
    QgsVectorLayer,
    QgsVectorLayerSimpleLabeling,
)

ACTIONS = ("remove", "restore", "smooth", "flatten")

_COLOURS = {"object kept": "220,61,46", "ground cut": "31,111,196", "unseen": "138,43,226"}


class Styler(QgsProcessingLayerPostProcessorInterface):
    _made: tuple = ()
    """QGIS calls a styler after the algorithm is gone, and by then Python must not have dropped it."""

    @classmethod
    def create(cls) -> "Styler":
        cls._made += (cls(),)
        return cls._made[-1]

    def postProcessLayer(self, layer: QgsVectorLayer, _context: object, _feedback: object) -> None:
        categories = []
        for kind, colour in _COLOURS.items():
            look = {"color": f"{colour},30", "outline_color": f"{colour},255", "outline_width": "0.6"}
            categories.append(QgsRendererCategory(kind, QgsFillSymbol.createSimple(look), kind))
        layer.setRenderer(QgsCategorizedSymbolRenderer("kind", categories))
        labels = QgsPalLayerSettings()
        labels.fieldName = "rank"
        layer.setLabeling(QgsVectorLayerSimpleLabeling(labels))
        layer.setLabelsEnabled(True)
        choices = {"map": [{"(none)": ""}, *({action: action} for action in ACTIONS)]}
        layer.setEditorWidgetSetup(layer.fields().indexOf("action"), QgsEditorWidgetSetup("ValueMap", choices))
