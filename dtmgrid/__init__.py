"""Bare-earth terrain models from surface models and point clouds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dtmgrid.api.classify_points import classify_points
    from dtmgrid.api.extract import extract
    from dtmgrid.api.fill_voids import fill_voids
    from dtmgrid.api.rasterize import rasterize
    from dtmgrid.engines.base import Engine, Estimate, Scene
    from dtmgrid.engines.crf import CRF
    from dtmgrid.engines.mrf import MRF
    from dtmgrid.errors import DtmgridError, DtmgridWarning
    from dtmgrid.io.rasters.dsm import open_dsm
    from dtmgrid.io.rasters.geotiff import write
    from dtmgrid.learn.training import train
    from dtmgrid.study.compare import compare
    from dtmgrid.study.scoring.evaluate import evaluate

__version__ = "0.1.0"

__all__ = [
    "CRF",
    "MRF",
    "DtmgridError",
    "DtmgridWarning",
    "Engine",
    "Estimate",
    "Scene",
    "classify_points",
    "compare",
    "evaluate",
    "extract",
    "fill_voids",
    "open_dsm",
    "rasterize",
    "train",
    "write",
]

# Names load on first use, so that `dtmgrid --help` doesn't wait for xarray and numba.
_HOMES = {
    "CRF": "engines.crf",
    "MRF": "engines.mrf",
    "DtmgridError": "errors",
    "DtmgridWarning": "errors",
    "Engine": "engines.base",
    "Estimate": "engines.base",
    "Scene": "engines.base",
    "classify_points": "api.classify_points",
    "compare": "study.compare",
    "evaluate": "study.scoring.evaluate",
    "extract": "api.extract",
    "fill_voids": "api.fill_voids",
    "open_dsm": "io.rasters.dsm",
    "rasterize": "api.rasterize",
    "train": "learn.training",
    "write": "io.rasters.geotiff",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dtmgrid' has no attribute {name!r}")
    return getattr(import_module(f"dtmgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
