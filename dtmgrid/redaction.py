"""Removing passwords and signatures from the addresses in a text."""

import re

_CREDENTIALS = re.compile(r"(?i)(?:(?<=http://)|(?<=https://))[^/\s]*@|(?<=://)[^/\s:]*:[^/\s]*@")
_QUERY = re.compile(r"\?[^\s?'\"]\S*?(?=[)'\",;:.]*(?:\s|$))")


def redacted(text: str) -> str:
    """Without the `user:password@` and the `?query` of any address.

    >>> redacted("cannot read https://ann:secret@host/a.tif?sig=secret; check it")
    'cannot read https://host/a.tif; check it'
    """
    return _QUERY.sub(lambda query: "" if "=" in query[0] or "://" in text else query[0], _CREDENTIALS.sub("", text))
