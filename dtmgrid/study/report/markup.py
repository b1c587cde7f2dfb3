"""Just enough HTML, Markdown and LaTeX. Whatever is not `Markup` gets escaped, so no file name can become a tag."""

import base64
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from dtmgrid.version import __version__

Rows = Sequence[Sequence[str]]
"""The first holds the headings, and each of the others starts with its name."""

_VOID = ("img", "meta", "input")
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {"–": "--", "[": "{[}", "Δ": r"$\Delta$"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "°": r"\textdegree{}"}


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


def image(data: bytes, kind: str, description: str) -> Markup:
    return tag("img", src=_data_url(data, f"image/{kind}"), alt=description)


def download(data: bytes, kind: str, file_name: str, text: str) -> Markup:
    return tag("a", text, href=_data_url(data, kind), download=file_name, class_="save")


def folded(title: object, *children: object, **attributes: object) -> Markup:
    return tag("details", tag("summary", title), children, **attributes)


def table(rows: Sequence[Sequence[object]], of_words: bool = False) -> Markup:
    """Of `Rows`. One with only a name is a subheading."""
    (corner, *headings), width = rows[0], len(rows[0])
    head = tag("tr", tag("th", corner, scope="col"), [tag("th", heading) for heading in headings])
    body = [
        tag("tr", tag("th", name, scope="row", colspan=not cells and width), [tag("td", cell) for cell in cells])
        for name, *cells in rows[1:]
    ]
    whole = tag("table", tag("thead", head), tag("tbody", body), class_=of_words and "words")
    return whole if of_words else tag("div", whole, class_="wide", style=f"max-width:{22 + 6 * width}rem")


def markdown(rows: Rows) -> str:
    escaped = [[re.sub(r"([\\|*_`<\[$])", r"\\\1", cell) for cell in row] for row in rows]
    escaped.insert(1, ["---", *["--:"] * (len(rows[0]) - 1)])
    return "".join(f"| {' | '.join(row)} |\n" for row in escaped)


def latex(rows: Rows) -> str:
    """It needs the booktabs package."""
    head, *body = (" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in rows)
    start = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def _data_url(data: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _content(child: object) -> str:
    if child is None or isinstance(child, Markup):
        return child or ""
    if isinstance(child, Iterable) and not isinstance(child, str):
        return "".join(map(_content, child))
    return escape(str(child))
