"""Training the networks. Only this package needs PyTorch."""

from importlib.util import find_spec

from dtmgrid.errors import DtmgridError


def require_torch() -> None:
    if find_spec("torch") is None:
        raise DtmgridError("training needs PyTorch: install dtmgrid with its 'train' extra: pip install '.[train]'")
