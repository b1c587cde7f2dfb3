"""What dtmgrid raises, warns of and logs. Every error is one line that names the cause and the cure."""

import logging
import sys
import warnings
from contextlib import suppress

from dtmgrid.redaction import redacted

log = logging.getLogger("dtmgrid")
NOTICE = logging.INFO + 5
"""The level of the few lines that the command shows by default."""


class _Redacted(Exception):
    """A message may name a URL, but never its password or signature."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(arg) if isinstance(arg, str) else arg for arg in args))


class DtmgridError(_Redacted):
    """A refusal or failure that the user can do something about."""


class InputError(DtmgridError, ValueError):
    """An input is missing, damaged, ambiguous or not a surface."""


class ParameterError(DtmgridError, ValueError):
    """A setting is senseless, or doesn't apply."""


class OutputError(DtmgridError, OSError):
    """An output can't, or mustn't, be written."""


class DtmgridWarning(_Redacted, UserWarning):
    """Something was assumed that the user should check."""


def warn(message: str) -> None:
    """From a task on a cluster, the warning also reaches the clients."""
    with suppress(KeyError, ValueError):
        sys.modules["distributed"].get_worker()
        return sys.modules["distributed"].warn(message, DtmgridWarning)
    warnings.warn(message, DtmgridWarning, stacklevel=2)


def say(message: str) -> None:
    """Tell the user something, unless they asked for quiet."""
    log.log(NOTICE, message)
