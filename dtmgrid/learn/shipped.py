"""Rebuild the shipped models: `python -m dtmgrid.learn.shipped DATA`."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from dtmgrid.engines.crf.model import Model, Networks
from dtmgrid.engines.crf.model_file import SHIPPED, load_model, save_model
from dtmgrid.engines.source import detector
from dtmgrid.errors import DtmgridError
from dtmgrid.io.files.outputs import staged
from dtmgrid.learn.curriculum.mixture import SHARES, SHOWINGS, WEIGHTS, Mixture, held_out_scenes
from dtmgrid.learn.curriculum.real import RealData
from dtmgrid.learn.examples import Example
from dtmgrid.learn.fitting import calibrated, engine_of
from dtmgrid.learn.networks.design import from_format_2, new_networks
from dtmgrid.learn.networks.learner import Schedule
from dtmgrid.learn.networks.staged import descend_in_stages
from dtmgrid.learn.simulator.matching import opencv
from dtmgrid.learn.simulator.world import Random
from dtmgrid.learn.source import described, fit_detector, idealised, save_detector
from dtmgrid.learn.trees import Split, fit_label_field, fit_point_rule

log = logging.getLogger("dtmgrid.learn")

_HELD_OUT = ("fi_otaniemi", "nl_breda", "fr_lakeshore_1km", "at_tirol_kot_5m")
_SCENES = 40_000
_STARTING_RATE, _REFINING_RATE = 0.004, 0.002  # Lower is steadier, and ends less accurate.
_BATCH, _WORKING_EVERY = 16, 2
_BOUND_ROUNDS = 150  # Fewer lets the scale vary with the seed.
_SCENES_PER_TREE_SCENE, _SCENES_PER_SOURCE_SCENE = 150, 20
_SCENES_PER_CLOUD, _MOST_CLOUDS = 60, 660  # The point rule learns from clouds of its own.
_MATCHED_CLOUDS = 0.15  # Of those clouds.
_IDEAL_PAIRS = 0.2  # For each other scene that the source's detector learns from.
_MODEL = click.Path(exists=True, dir_okay=False, path_type=Path)
_PAPER_SENSORS = {"cloud": "cloud", "dsm": "dsm", "stereo": "matched"}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), help="A folder. [default: the package]")
@click.option("--part", type=click.Choice(["default", "source", "paper"]), default="default", help="Which models.")
@click.option("--paper", is_flag=True, help="The same as --part paper.")
@click.option("--scenes", type=click.IntRange(min=200), default=_SCENES, help="How many scenes to learn from.")
@click.option("--start", type=_MODEL, help="A model whose networks are refined. [default: new ones]")
@click.option("--start-overview", type=_MODEL, help="Another model, for the overview's network alone.")
@click.option(
    "--rate", type=click.FloatRange(0, min_open=True), help="The learning rate. [default: lower with --start]"
)
@click.option("--hold-out", multiple=True, default=_HELD_OUT, metavar="NAME", help="A place that only calibrates.")
@click.option("--checkpoint", type=click.Path(dir_okay=False, path_type=Path), default="training.checkpoint")
@click.option("--seed", type=click.IntRange(min=0), default=0)
def main(
    data: Path,
    output: Path | None,
    part: str,
    paper: bool,
    scenes: int,
    start: Path | None,
    start_overview: Path | None,
    rate: float | None,
    hold_out: tuple[str, ...],
    checkpoint: Path,
    seed: int,
) -> None:
    """Train the shipped models on simulated scenes and the real places in DATA.

    DATA holds classified NAME.laz, pairs/NAME.tif with its terrain in pairs/NAME_ref.tif, bare terrain/NAME.tif and
    radar/NAME.tif. The default model resumes from the checkpoint, if that exists.
    """
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    log.setLevel(logging.INFO)
    try:
        opencv()
        real, held = _read(data, hold_out)
        if output:
            output.mkdir(parents=True, exist_ok=True)
        recipe = {"scenes": scenes, "seed": seed, "places": real.names, "held out": held.names}
        if part == "source":
            path = output / detector.WEIGHTS.name if output else detector.WEIGHTS
            _train_detector(real, scenes // _SCENES_PER_SOURCE_SCENE, seed, path)
            return
        if paper or part == "paper":
            models = _paper_models(Mixture(real, 1, seed), scenes, seed)
        else:
            networks, origins = _starting_networks(start, start_overview or start, seed)
            rate = rate or (_REFINING_RATE if origins else _STARTING_RATE)
            recipe |= {"rate": rate, "batch": _BATCH, "shares": SHARES, "weights": WEIGHTS, "showings": SHOWINGS}
            recipe |= {"working every": _WORKING_EVERY, "started from": origins}
            mixture = Mixture(real, scenes, seed, SHOWINGS)
            models = {"default": _default_model(networks, mixture, held, recipe, checkpoint)}
        with staged(*((output or SHIPPED) / f"{name}.model" for name in models)) as drafts:
            for model, draft in zip(models.values(), drafts, strict=True):
                save_model(replace(model, notes=recipe), draft)
    except DtmgridError as error:
        raise click.ClickException(str(error)) from None


def _read(data: Path, hold_out: tuple[str, ...]) -> tuple[RealData, RealData]:
    real, held = RealData.read(data, lambda name: name not in hold_out), RealData.read(data, hold_out.__contains__)
    for part, name in ((real, "the places to learn from"), (held, "the places held out")):
        if not (part.surveys and part.places and part.terrain):
            raise click.UsageError(f"{name} must include a cloud, a pair and a bare terrain: see --help")
    return real, held


def _starting_networks(working: Path | None, overview: Path | None, seed: int) -> tuple[Networks, dict[str, Any]]:
    """And for each that isn't new, the format and recipe of the model that it came from."""
    networks, origins = new_networks(seed), {}
    for name, path in (("overview", overview), ("raster", working), ("cloud", working)):
        if path is None:
            continue
        if (stored := (model := load_model(path)).networks) is None:
            raise click.UsageError(f"{path} has no networks: start from a default model of format 2 or later")
        network = getattr(stored, name)
        if stored.version == 2:
            network = from_format_2(network, getattr(networks, name).inputs)
        networks, origins[name] = replace(networks, **{name: network}), {"format": stored.version, **model.notes}
    return networks, origins


def _default_model(
    start: Networks, mixture: Mixture, held: RealData, recipe: dict[str, Any], checkpoint: Path
) -> Model:
    scenes, seed = recipe["scenes"], recipe["seed"]
    log.info("Training the networks")
    schedule = Schedule(scenes, recipe["rate"], seed, _BATCH, _WORKING_EVERY)
    networks = descend_in_stages(start, mixture.draw, schedule, checkpoint, recipe)
    log.info("Calibrating the bound")
    model = calibrated(networks, held_out_scenes(held, _BOUND_ROUNDS, seed))
    log.info("Learning the point rule")
    count = min(max(scenes // _SCENES_PER_CLOUD, 16), _MOST_CLOUDS)
    matched = round(count * _MATCHED_CLOUDS)
    clouds = [*islice(mixture.unseen("cloud"), count - matched), *islice(mixture.unseen("matched_cloud"), matched)]
    return replace(model, points=(fit_point_rule(engine_of(model), _split(clouds), seed),))


def _train_detector(real: RealData, scenes: int, seed: int, path: Path) -> None:
    drawn = (example.scene for example in map(Mixture(real, scenes, seed).draw, range(scenes)))
    ideal = (scene for number in range(round(scenes * _IDEAL_PAIRS)) for scene in idealised(Random(seed, 1, number)))
    fitted = fit_detector(*described(chain(drawn, ideal)), seed)
    with staged(path) as (draft,):
        save_detector(fitted, draft)


def _paper_models(mixture: Mixture, scenes: int, seed: int) -> dict[str, Model]:
    count, models = max(scenes // _SCENES_PER_TREE_SCENE, 16), {}
    for kind, sensor in _PAPER_SENSORS.items():
        field = fit_label_field(_split(islice(mixture.unseen(sensor), count)), seed)
        models[f"{kind}-paper"] = Model("paper", rounds=(field,))
    return models


def _split(examples: Iterable[Example]) -> Split:
    some = list(examples)
    return Split([example for number, example in enumerate(some) if number % 8], some[::8])


if __name__ == "__main__":
    main()
