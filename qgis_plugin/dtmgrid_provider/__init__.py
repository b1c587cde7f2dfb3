"""A QGIS Processing provider that runs the installed `dtmgrid` command. It must run on QGIS's Python 3.9."""


def classFactory(iface: object) -> object:
    from .provider import Plugin

    return Plugin()
