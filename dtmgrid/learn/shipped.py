"""Rebuild the shipped model: `python -m dtmgrid.learn.shipped DATA`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import get_args

import click

from dtmgrid.engines.crf.model import Kind, Model, Networks
from dtmgrid.engines.crf.model_file import SHIPPED, save_model
from dtmgrid.engines.crf.network import UNet
from dtmgrid.io.outputs import staged
from dtmgrid.learn.curriculum.mixture import Mixture, held_out_scenes
from dtmgrid.learn.curriculum.real import RealData
from dtmgrid.learn.examples import Example
from dtmgrid.learn.fitting import calibrated, engine_of
from dtmgrid.learn.networks.descent import descend
from dtmgrid.learn.networks.design import new_networks
from dtmgrid.learn.networks.learner import Schedule
from dtmgrid.learn.trees import Split, fit_label_field, fit_point_rule

log = logging.getLogger("dtmgrid.learn")

_HELD_OUT = ("fi_otaniemi", "nl_breda", "fr_lakeshore_1km", "at_tirol_kot_5m")
_SCENES_PER_WORLD = 20  # Fewer repeats each world less, and takes more memory and time.
_RATE = 0.0045  # At the start. Lower is steadier, and ends less accurate.
_SCENES_PER_REVISED, _REVISING_RATE = 25, 0.0006  # A higher rate learns the drills sooner, and unsettles the rest.
_REVISION_KEPT = 0.65  # Of its change to the weights. Less keeps crops; more keeps forest on wide cells.
_SCENES_FOR_TREES, _SCENES_FOR_BOUND = 600, 120


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default=SHIPPED, help="Where to write.")
@click.option("--scenes", type=click.IntRange(min=200), default=30_000, help="How many scenes to learn from.")
@click.option("--hold-out", multiple=True, default=_HELD_OUT, metavar="NAME", help="A place that only calibrates.")
@click.option("--paper", is_flag=True, help="Train the paper preset's three models instead.")
@click.option("--seed", type=click.IntRange(min=0), default=0)
def main(data: Path, output: Path, scenes: int, hold_out: tuple[str, ...], paper: bool, seed: int) -> None:
    """Train the shipped model on simulated scenes and the real places in DATA.

    DATA holds classified NAME.laz, pairs/NAME.tif with its terrain in pairs/NAME_ref.tif, and bare terrain/NAME.tif.
    """
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    log.setLevel(logging.INFO)
    real, held = RealData.read(data, lambda name: name not in hold_out), RealData.read(data, hold_out.__contains__)
    for part, name in ((real, "the places to learn from"), (held, "the places held out")):
        if not (part.surveys and part.places and part.terrain):
            raise click.UsageError(f"{name} must include a cloud, a pair and a bare terrain: see --help")
    output.mkdir(parents=True, exist_ok=True)
    log.info("Simulating")
    mixture = Mixture.of(real, scenes // _SCENES_PER_WORLD, seed)
    models = _paper_models(mixture, seed) if paper else {"default": _default_model(mixture, held, scenes, seed)}
    notes = {"scenes": scenes, "places": real.names, "held out": held.names, "seed": seed}
    with staged(*(output / f"{name}.model" for name in models)) as drafts:
        for model, draft in zip(models.values(), drafts, strict=True):
            save_model(replace(model, notes=notes), draft)


def _default_model(mixture: Mixture, held: RealData, scenes: int, seed: int) -> Model:
    networks = descend(new_networks(seed), mixture.draw, Schedule(scenes, _RATE, seed), spawn=True)
    log.info("Revising")
    networks = _revised(networks, mixture.with_drills(), Schedule(scenes // _SCENES_PER_REVISED, _REVISING_RATE, seed))
    log.info("Calibrating the bound, and learning the point rule")
    model = calibrated(networks, held_out_scenes(held, _SCENES_FOR_BOUND, seed))
    return replace(model, points=(fit_point_rule(engine_of(model), _split(mixture.of_kind("cloud")), seed),))


def _revised(before: Networks, mixture: Mixture, schedule: Schedule) -> Networks:
    """The drills are rasters, so the clouds' network stays."""
    after = descend(before, mixture.draw, schedule, spawn=True)
    return replace(before, overview=_mixed(before.overview, after.overview), raster=_mixed(before.raster, after.raster))


def _mixed(before: UNet, after: UNet) -> UNet:
    pairs = zip(before.weights(), after.weights(), strict=True)
    return before.with_weights([(1 - _REVISION_KEPT) * old + _REVISION_KEPT * new for old, new in pairs])


def _paper_models(mixture: Mixture, seed: int) -> dict[str, Model]:
    fields = {kind: fit_label_field(_split(mixture.of_kind(kind)), seed) for kind in get_args(Kind)}
    return {f"{kind}-paper": Model("paper", rounds=(field,)) for kind, field in fields.items()}


def _split(examples: list[Example]) -> Split:
    some = examples[:: -(-len(examples) // _SCENES_FOR_TREES)]
    return Split([example for number, example in enumerate(some) if number % 8], some[::8])


if __name__ == "__main__":
    main()
