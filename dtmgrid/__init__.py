"""Bare-earth terrain models from surface models and point clouds."""

import lazy_loader

from dtmgrid.forking import guard_forks

guard_forks()

# The exports are listed in __init__.pyi. They load on first use, so that `dtmgrid --help` doesn't wait for xarray.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
