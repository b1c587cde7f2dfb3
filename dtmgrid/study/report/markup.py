"""Just enough HTML. Whatever is not `Markup` is text and gets escaped, so that no file name can become a tag."""

import base64
from collections.abc import Iterable
from html import escape
from importlib.resources import files

from dtmgrid.version import __version__

_VOID = ("img", "meta", "br", "input")


class Markup(str):
    pass


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """Children may be nested in lists, and None is left out. `class_` stands for `class`."""
    pairs = "".join(f' {key.rstrip("_")}="{escape(str(value))}"' for key, value in attributes.items() if value)
    return Markup(f"<{name}{pairs}>" if name in _VOID else f"<{name}{pairs}>{_content(children)}</{name}>")


def page(title: str, subject: str, *content: object) -> str:
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title}: {subject}"),
        tag("style", Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    ]
    header = tag("header", tag("h1", title), tag("p", f"{subject} · dtmgrid {__version__}"))
    return "<!doctype html>\n" + tag("html", tag("head", head), tag("body", header, content), lang="en")


def image(data: bytes, kind: str, description: str, **attributes: object) -> Markup:
    return tag("img", src=_data_url(data, f"image/{kind}"), alt=description, **attributes)


def download(data: bytes, kind: str, file_name: str, text: str) -> Markup:
    return tag("a", text, href=_data_url(data, kind), download=file_name, class_="save")


def folded(title: object, *children: object, **attributes: object) -> Markup:
    return tag("details", tag("summary", title), children, **attributes)


def _data_url(data: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _content(child: object) -> str:
    if child is None or isinstance(child, Markup):
        return child or ""
    if isinstance(child, Iterable) and not isinstance(child, str):
        return "".join(map(_content, child))
    return escape(str(child))
