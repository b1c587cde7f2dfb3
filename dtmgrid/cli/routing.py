"""A command whose options are listed once, each with its subject in `--help`, its use, and when it applies."""

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any, Literal

import click
from click.core import ParameterSource

from dtmgrid.cli.options import INPUT, Decorator, stacked

Kind = Literal["clouds", "rasters"]


class To(Enum):
    """Where an option's value goes, under the option's own name."""

    READING = auto()
    """An argument of `open_dsm` or `rasterize`."""
    ENGINE = auto()
    """A setting of the engine."""
    EXTRACT = auto()
    """An argument of `extract`."""
    GEOTIFF = auto()
    """The path to which that variable of the result is written."""
    CLASSIFY = auto()
    """An argument of `classify_points`, which needs `--classified`."""
    TILES = auto()
    """An argument of `extract_tiles`, which needs a folder as the output."""
    COMMAND = auto()
    """The command looks it up itself."""


class Route:
    """Options, as click's decorators declare them, that go to the same place."""

    def __init__(self, to: To, *declared: Decorator, only: Kind | None = None) -> None:
        self.to, self.only = to, only
        self.params = click.command()(stacked(*declared)(lambda: None)).params


def option(to: To, *names: str, only: Kind | None = None, **attributes: Any) -> Route:
    """One option, with the arguments of `click.option`."""
    return Route(to, click.option(*names, **attributes), only=only)


class RoutedCommand(click.Command):
    def __init__(self, *args: Any, subjects: Mapping[str, Sequence[Route]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.subjects = subjects
        self.params += [param for _, _, param in self.routed()]

    def routed(self) -> Iterator[tuple[str, Route, click.Parameter]]:
        for subject, routes in self.subjects.items():
            yield from ((subject, route, param) for route in routes for param in route.params)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Options that have no subject, such as `--help`, join the last."""
        subject_of = {param: subject for subject, _, param in self.routed()}
        sections: dict[str, list[tuple[str, str]]] = {subject: [] for subject in self.subjects}
        for param in sorted(self.get_params(ctx), key=lambda param: param not in subject_of):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections[subject_of.get(param, list(sections)[-1])].append(record)
        width = max(len(term) for records in sections.values() for term, _ in records)
        for subject, records in sections.items():
            with formatter.section(subject):
                formatter.write_dl([(term.ljust(width), text) for term, text in records], col_max=width)


class Given:
    """The options that the user set, so that the library's defaults stand for the rest."""

    def __init__(self, ctx: click.Context) -> None:
        assert isinstance(ctx.command, RoutedCommand)
        self._options = [
            (route, param, ctx.params[param.name])
            for _, route, param in ctx.command.routed()
            if param.name and ctx.get_parameter_source(param.name) is not ParameterSource.DEFAULT
        ]

    def to(self, *places: To) -> dict[str, Any]:
        return {str(param.name): value for route, param, value in self._options if route.to in places}

    def only_for(self, kind: Kind) -> dict[str, Any]:
        return {str(param.name): value for route, param, value in self._options if route.only == kind}

    def inputs(self) -> list[str]:
        """The values of the options whose type is `INPUT`."""
        given = ((param, value) for _, param, value in self._options if param.type is INPUT)
        return [path for param, value in given for path in (value if param.multiple else [value])]
