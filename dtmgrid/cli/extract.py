"""`dtmgrid extract`. Each option has the name of the library's argument, setting or variable that it stands for."""

import os
from functools import partial
from typing import Any

import click
from click import option

from dtmgrid.cli import options
from dtmgrid.cli.options import GEOTIFFS, INPUT, OTHER_OUTPUTS, PATH, Decorator, Given, Number, flag
from dtmgrid.cli.running import running
from dtmgrid.engines.catalogue import ENGINES, Setting
from dtmgrid.errors import log

_switch = partial(option, is_flag=True)
_geotiff = partial(option, type=PATH, metavar="F.tif")
_input = partial(option, type=INPUT, metavar="F.tif")
_inputs = partial(option, type=INPUT, metavar="F", multiple=True)


def _choice(name: str, *choices: str, help: str) -> Decorator:
    return option(name, type=options.choice(*choices), default=choices[0], show_default=True, help=help)


def _setting(setting: Setting) -> Decorator:
    kind = PATH if setting.is_file else Number(setting.above, setting.at_most, min_open=True)
    return option(flag(setting.name), type=kind, metavar=setting.metavar, help=setting.help)


def _classes(text: str) -> list[int]:
    if not all(number.strip().isdecimal() for number in text.split(",")):
        raise ValueError(f"{text!r} is not a list of classes such as 2,8,9,40.")
    return [int(number) for number in text.split(",")]


_CLASSES_HELP = "With --use-classes: the classes to take.  [default: 2,8,9,40]"
use_classes = _switch("--use-classes", help="Take the cloud's own ground and water, with no engine.")
source = _choice("--source", "auto", "lidar", "stereo", help="How the surface was measured.")
screening = option("--no-screening", "screening", flag_value=False, default=True, help="Reject no cloud or blunder.")
EVIDENCE = [
    _input("--prior", help="An older or coarser terrain model, such as FABDEM."),
    _input("--canopy-height", help="A map of the trees' height."),
    _input("--ground-points", metavar="F", help="Known terrain heights: a cloud, a table or vector points."),
    option("--ground-points-crs", metavar="CRS", help="Their CRS, if they lack one."),
    option("--ground-points-offset", type=Number(), metavar="M", help="Metres to add to their heights."),
    _inputs("--breaklines", help="Lines to follow, with or without heights. Repeatable."),
    _inputs("--ground-mask", help="Known ground: vectors, a raster, F.tif@10,95 or F.tif@0..0.5. Repeatable."),
    _inputs("--object-mask", help="The same for known objects."),
    _inputs("--water-mask", help="The same for water: lakes come out level."),
    _input("--image", metavar="ORTHO.tif", help="MRF: an orthoimage, or the cloud for its own colours."),
]
ENGINE_SUBJECTS = {f"With --engine {name}": [*map(_setting, one.settings)] for name, one in ENGINES.items()}
_SUBJECTS = {
    "Most used": [
        _geotiff("--ndsm", help="Also write the heights above the terrain."),
        _geotiff("--uncertainty", help="Also write a bound that 90% of the terrain's errors stay within."),
        option("--classified", type=PATH, metavar="F.laz", help="Also write the points, ground as class 2."),
        option("--preview", type=PATH, metavar="F.png", help="Also write a picture of the result."),
        _choice("--engine", *ENGINES, help=f"Use {', or '.join(listing.summary for listing in ENGINES.values())}."),
        options.overwrite,
    ],
    "The output's grid": [options.output_grid],
    "More outputs": [
        option("--suspects", type=PATH, metavar="F.gpkg", help="Ranked polygons of the places to check."),
        _geotiff("--dsm", help="Clouds: the top surface, without birds and noise."),
        _geotiff("--mask", help="Labels: 1 ground, 2 object, 3 filled void."),
        _geotiff("--probability", help="CRF: the probability of an object."),
    ],
    "With a folder as the output": [
        _switch("--resume", help="Keep the outputs that are finished and still right."),
        options.cells("--block-size", help="The side of a block of tiles.  [default: 8192]"),
    ],
    "Point clouds": [
        options.percentile,
        _switch("--keep-classes", help="With --classified: relabel only classes 0-2."),
        _switch("--height-above-ground", help="With --classified: add HeightAboveGround."),
        use_classes,
        option("--ground-classes", type=_classes, metavar="N,N", help=_CLASSES_HELP),
    ],
    "What you already know": EVIDENCE,
    "The input": [
        options.georeferencing,
        options.nodata,
        source,
        screening,
        _switch("--align", help="Bring overlapping DSMs to one level first."),
    ],
    "The method": [_choice("--preset", "default", "paper", help="Our version, or the published one.")],
    **ENGINE_SUBJECTS,
    "Writing": [options.geotiffs],
    "Running": [options.parallelism],
}
_FILE_SUFFIXES = (".tif", ".tiff", ".vrt", ".las", ".laz", ".gpkg", ".geojson")


@click.command(
    cls=options.BySubject, subjects=_SUBJECTS, short_help="Make a terrain model from a surface model or point clouds."
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=INPUT)
@click.argument("output", metavar="OUTPUT.tif|FOLDER/", type=click.Path(readable=False))
@options.verbosity
def extract(inputs: tuple[str, ...], output: str, engine: str, overwrite: bool, cog: bool, co: Any, **_: Any) -> None:
    """Make a bare-earth terrain model (DTM).

    INPUT is a raster surface model or its tiles, or LAS, LAZ, PLY or text clouds, or a folder of either.
    The DTM has the input's CRS and units and, unless you ask for another, a raster's own grid.
    With a FOLDER/, each tile gets its own terrain, and the other outputs are folders too.
    """
    from dtmgrid.cli import extraction, files
    from dtmgrid.engines.registry import make_engine
    from dtmgrid.storage.locating import as_folder

    given = options.on_the_line("overwrite", "cog", "co") | {"dtm": (dtm := PATH.convert(output, None, None))}
    writing = {"overwrite": overwrite, "cog": cog, "options": co}
    by_tile = output.endswith(("/", os.sep)) or bool(not dtm.suffix and as_folder(dtm))
    _refuse_inapplicable(given, engine, clouds := files.are_clouds(inputs), by_tile)
    paths = inputs[0] if len(inputs) == 1 else list(inputs)
    if not by_tile:
        others = [given.get(str(param.name)) for param in extract.params if param.type is INPUT]
        extraction.check_files(paths, others, given, writing)
    with running(**options.take(given, ("workers", "scheduler"))):
        settings = options.take(given, (setting.name for setting in ENGINES[engine].settings))
        given["engine"] = make_engine(engine, preset=given.get("preset"), **settings)
        if by_tile:
            extraction.write_tiles(paths, given, writing)
        else:
            extraction.write_one(paths, given, writing, clouds)


def _refuse_inapplicable(given: Given, engine: str, clouds: bool, by_tile: bool) -> None:
    def refuse(reason: str, *names: str) -> None:
        for name in filter(given.__contains__, names):
            raise click.UsageError(f"{flag(name)} {reason}.")

    for name in given:
        takers = [taker for taker, listing in ENGINES.items() if listing.lists(name)]
        if takers and engine not in takers:
            refuse(f"applies only with --engine {' or '.join(takers)}", name)
        if "use_classes" in given and (name in ("engine", "preset") or (takers and name not in GEOTIFFS)):
            log.warning("--use-classes runs no engine, so %s has no effect; leave one out", flag(name))
    if "classified" not in given:
        refuse("applies only with --classified", "keep_classes", "height_above_ground")
    if clouds:
        refuse("applies only to a raster, not to point clouds", "nodata", "align")
    else:
        refuse("applies only to point clouds", "classified", "dsm", "percentile", "use_classes", "ground_classes")
    if by_tile:
        refuse("needs one file as the output", "preview", "like", "align")
        for name in (*GEOTIFFS, *OTHER_OUTPUTS):
            if name != "dtm" and name in given and given[name].suffix.lower() in _FILE_SUFFIXES:
                refuse("must name a folder, as the output does", name)
    else:
        refuse("applies only with a FOLDER/ as the output", "resume", "block_size")
