"""The options of `dtmgrid extract`. A line here is all that a new argument or output of the library needs."""

import click

from dtmgrid.cli import options
from dtmgrid.cli.options import INPUT, PATH, Number
from dtmgrid.cli.routing import Kind, Route, To, option
from dtmgrid.engines.catalogue import ENGINES, Setting


def _geotiff(name: str, help: str, only: Kind | None = None) -> Route:
    return option(To.GEOTIFF, name, type=PATH, metavar="F.tif", help=help, only=only)


def _file(name: str, metavar: str, help: str, *, multiple: bool = False) -> Route:
    return option(To.EXTRACT, name, type=INPUT, metavar=metavar, help=help, multiple=multiple)


def _cloud_flag(to: To, name: str, help: str) -> Route:
    return option(to, name, is_flag=True, help=help, only="clouds")


def _choice(to: To, name: str, *choices: str, help: str) -> Route:
    kind = click.Choice(choices, case_sensitive=False)
    return option(to, name, type=kind, default=choices[0], show_default=True, help=help)


def _setting(setting: Setting) -> Route:
    kind = PATH if setting.is_file else Number(setting.above, setting.at_most, min_open=True)
    return option(To.ENGINE, options.flag(setting.name), type=kind, metavar=setting.metavar, help=setting.help)


def _classes(text: str) -> list[int]:
    if not all(number.strip().isdecimal() for number in text.split(",")):
        raise ValueError(f"{text!r} is not a list of classes such as 2,8,9,40.")
    return [int(number) for number in text.split(",")]


_ENGINE_HELP = f"Use {', or '.join(listing.summary for listing in ENGINES.values())}."

SUBJECTS: dict[str, list[Route]] = {
    "Most used": [
        _geotiff("--ndsm", "Also write the heights above the terrain."),
        _geotiff("--uncertainty", "Also write a bound that 90% of the terrain's errors stay within."),
        option(
            To.COMMAND,
            "--classified",
            type=PATH,
            metavar="F.laz",
            help="Also write the points, ground as class 2.",
            only="clouds",
        ),
        option(To.COMMAND, "--preview", type=PATH, metavar="F.png", help="Also write a picture of the result."),
        _choice(To.COMMAND, "--engine", *ENGINES, help=_ENGINE_HELP),
        Route(To.COMMAND, options.overwrite),
    ],
    "The output's grid": [Route(To.EXTRACT, options.bounds, options.like, options.resolution)],
    "More outputs": [
        option(To.COMMAND, "--suspects", type=PATH, metavar="F.gpkg", help="Ranked polygons of the places to check."),
        _geotiff("--dsm", "Clouds: the top surface, without birds and noise.", only="clouds"),
        _geotiff("--mask", "Labels: 1 ground, 2 object, 3 filled void."),
        _geotiff("--probability", "CRF: the probability of an object."),
    ],
    "With a folder as the output": [
        option(To.TILES, "--resume", is_flag=True, help="Keep the outputs that are finished and still right."),
        option(
            To.TILES,
            "--block-size",
            type=click.IntRange(min=1),
            metavar="CELLS",
            help="The side of a block of tiles.  [default: 8192]",
        ),
    ],
    "Point clouds": [
        Route(To.READING, options.percentile, only="clouds"),
        _cloud_flag(To.CLASSIFY, "--keep-classes", "With --classified: relabel only classes 0-2."),
        _cloud_flag(To.CLASSIFY, "--height-above-ground", "With --classified: add HeightAboveGround."),
        _cloud_flag(To.EXTRACT, "--use-classes", "Take the cloud's own ground and water, with no engine."),
        option(
            To.EXTRACT,
            "--ground-classes",
            type=_classes,
            metavar="N,N",
            help="With --use-classes: the classes to take.  [default: 2,8,9,40]",
            only="clouds",
        ),
    ],
    "What you already know": [
        _file("--prior", "F.tif", "An older or coarser terrain model, such as FABDEM."),
        _file("--canopy-height", "F.tif", "A map of the trees' height."),
        _file("--ground-points", "F", "Known terrain heights: a cloud, a table or vector points."),
        option(To.EXTRACT, "--ground-points-crs", metavar="CRS", help="Their CRS, if they lack one."),
        option(
            To.EXTRACT, "--ground-points-offset", type=Number(), metavar="M", help="Metres to add to their heights."
        ),
        _file("--breaklines", "F", "Lines to follow, with or without heights. Repeatable.", multiple=True),
        _file(
            "--ground-mask",
            "F",
            "Known ground: vectors, a raster, F.tif@10,95 or F.tif@0..0.5. Repeatable.",
            multiple=True,
        ),
        _file("--object-mask", "F", "The same for known objects.", multiple=True),
        _file("--water-mask", "F", "The same for water: lakes come out level.", multiple=True),
        _file("--image", "ORTHO.tif", "MRF: an orthoimage, or the cloud for its own colours."),
    ],
    "The input": [
        Route(To.READING, options.georeferencing),
        Route(To.READING, options.nodata, only="rasters"),
        _choice(To.EXTRACT, "--source", "auto", "lidar", "stereo", help="How the surface was measured."),
        option(
            To.EXTRACT,
            "--no-screening",
            "screening",
            flag_value=False,
            default=True,
            help="Reject no cloud or blunder.",
        ),
        option(To.READING, "--align", is_flag=True, help="Bring overlapping DSMs to one level first.", only="rasters"),
    ],
    "The method": [_choice(To.ENGINE, "--preset", "default", "paper", help="Our version, or the published one.")],
    **{f"With --engine {name}": [*map(_setting, one.settings)] for name, one in ENGINES.items() if one.settings},
    "Writing": [Route(To.COMMAND, options.geotiffs)],
    "Running": [Route(To.EXTRACT, options.chunk_size), Route(To.COMMAND, options.workers, options.scheduler)],
}


def routes(*names: str) -> list[Route]:
    """Those that hold these options, for other commands to share."""
    every = [route for subject in SUBJECTS.values() for route in subject]
    return [route for route in every if any(param.name in names for param in route.params)]
