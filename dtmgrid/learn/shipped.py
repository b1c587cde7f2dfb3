"""Rebuild the shipped models: `python -m dtmgrid.learn.shipped DATA`."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import click
import numpy as np

from dtmgrid.engines.crf.model import SHIPPED, Model, Networks, load_model, save_model
from dtmgrid.engines.source import detector
from dtmgrid.errors import DtmgridError, InputError, log
from dtmgrid.io.files.outputs import staged
from dtmgrid.learn import recipe
from dtmgrid.learn.bounds import calibrated
from dtmgrid.learn.curriculum.mixture import Mixture, RealData, Scenes
from dtmgrid.learn.examples import Example
from dtmgrid.learn.fitting import engine_of
from dtmgrid.learn.networks import require_torch
from dtmgrid.learn.networks.design import light_last_step, new_networks, upgraded
from dtmgrid.learn.simulator.photogrammetry import opencv
from dtmgrid.learn.simulator.world import Random, pick
from dtmgrid.learn.source import described, fit_detector, idealised, save_detector
from dtmgrid.learn.trees import Split, finished, fit_label_field, fit_point_rule

_STAGE = 2000  # Scenes between checkpoints.
_STARTING_RATE = 0.004
_SCENES_PER_TREE_SCENE, _SCENES_PER_SOURCE_SCENE, _SCENES_PER_CLOUD = 300, 40, 120
_IDEAL_PAIRS = 0.2  # For each other scene that the source's detector learns from.
_PAPER_SENSORS = {"cloud": "cloud", "dsm": "dsm", "stereo": "matched"}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), help="A folder. [default: the package]")
@click.option("--part", type=click.Choice(["default", "source", "paper"]), default="default", help="Which models.")
@click.option("--scenes", type=click.IntRange(min=200), default=recipe.SCENES, help="How many scenes to show.")
@click.option("--start", type=click.Path(exists=True, dir_okay=False), help="A model to refine. [default: a new one]")
@click.option(
    "--rate", type=click.FloatRange(0, min_open=True), help="The learning rate. [default: lower with --start]"
)
@click.option("--checkpoint", type=click.Path(dir_okay=False, path_type=Path), default="training.checkpoint")
@click.option("--seed", type=click.IntRange(min=0), default=0)
def main(
    data: Path,
    output: Path | None,
    part: str,
    scenes: int,
    start: str | None,
    rate: float | None,
    checkpoint: Path,
    seed: int,
) -> None:
    """Train the shipped models on simulated scenes and the real places in DATA.

    DATA holds classified NAME.laz, pairs/NAME.tif with its terrain in pairs/NAME_ref.tif, bare terrain/NAME.tif and
    radar/NAME.tif. The default model resumes from the checkpoint, and keeps its scenes in a folder beside that.
    """
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    log.setLevel(logging.INFO)
    try:
        opencv()
        require_torch()
        real, held = (RealData.read(data, recipe.HELD_OUT, held_out=held_out) for held_out in (False, True))
        source = Scenes(real, seed, math.ceil(min(scenes / recipe.SCENES, 1) * recipe.SIMULATED_PLACES))
        run = _Run(source, scenes / recipe.SCENES, seed, checkpoint)
        (output := output or SHIPPED).mkdir(parents=True, exist_ok=True)
        notes = {"scenes": scenes, "seed": seed, "places": real.names, "held out": held.names}
        if part == "source":
            path = detector.WEIGHTS if output == SHIPPED else output / detector.WEIGHTS.name
            _train_detector(run, scenes // _SCENES_PER_SOURCE_SCENE, path)
            return
        if part == "paper":
            models = _paper_models(source, max(scenes // _SCENES_PER_TREE_SCENE, 16), seed)
        else:
            first = load_model(start) if start else None
            notes |= {"rate": rate or (recipe.PHASES[0].descent["rate"] if first else _STARTING_RATE)}
            notes |= {"phases": [phase._asdict() for phase in recipe.PHASES], "weights": recipe.WEIGHTS}
            notes |= {"means": recipe.MEANS, "started from": first and first.notes}
            held_out = run.mixture(recipe.HELD_OUT_STOCK, Scenes(held, seed + 1, 0), "held-out")
            models = {"default": _default_model(first, run, held_out, notes)}
        with staged(*(output / f"{name}.model" for name in models)) as drafts:
            for model, draft in zip(models.values(), drafts, strict=True):
                save_model(replace(model, notes=notes), draft)
    except DtmgridError as error:
        raise click.ClickException(str(error)) from None


def held_out_errors(model: Model, held_out: Mixture) -> dict[str, float]:
    """By the kind of scene, the mean RMSE in metres on the working grid."""
    engine, errors = engine_of(model), defaultdict(list)
    for kind, example in held_out.everything():
        error = (finished(engine, example).terrain - example.terrain)[example.counted]
        errors[kind].append(np.sqrt(np.nanmean(error**2)))
    return {kind: round(float(np.mean(values)), 3) for kind, values in errors.items()}


@dataclass(frozen=True)
class _Run:
    source: Scenes
    size: float
    """As a share of the recipe's."""
    seed: int
    checkpoint: Path

    def mixture(self, stock: dict[str, int], source: Scenes | None = None, name: str = "scenes") -> Mixture:
        stock = {kind: math.ceil(count * min(self.size, 1)) for kind, count in stock.items()}
        return Mixture(source or self.source, stock, Path(f"{self.checkpoint}-{name}-{self.seed}"))

    def draw(self, phase: recipe.Phase, rng: Random) -> Example:
        kind = pick(rng, list(phase.shares), list(phase.shares.values()))
        return replace(self.mixture(phase.stock).draw(kind, rng), weight=recipe.WEIGHTS.get(kind, 1.0))

    def trained(self, start: Networks, number: int, notes: dict[str, Any]) -> Networks:
        """By this phase, which has a checkpoint of its own."""
        import torch

        from dtmgrid.learn.networks.descent import Descent, Schedule

        phase, checkpoint = recipe.PHASES[number], Path(f"{self.checkpoint}-{number}")
        schedule = Schedule(round(self.size * phase.scenes), seed=self.seed + number, **phase.descent)
        start = replace(start, **{name: getattr(start, other) for name, other in phase.copies.items()})
        descent = Descent(start, schedule if number else schedule._replace(rate=notes["rate"]))
        if checkpoint.exists():
            stored = torch.load(checkpoint)
            if stored["notes"] != notes:
                raise InputError(f"{checkpoint} is of a run with other settings; delete it, or name another checkpoint")
            descent.load_state_dict(stored)
        while descent.scenes_done < schedule.scenes:
            descent.advance(partial(self.draw, phase), _STAGE)
            with staged(checkpoint) as (draft,):
                torch.save(descent.state_dict() | {"notes": notes}, draft)
        return descent.networks()


def _default_model(first: Model | None, run: _Run, held_out: Mixture, notes: dict[str, Any]) -> Model:
    if first and (first.networks is None or first.networks.version < 3):
        raise click.UsageError("start from a default model of format 3 or later")
    ends = [upgraded(first.networks, run.seed) if first and first.networks else new_networks(run.seed)]
    for number in range(final := len(recipe.PHASES) - 1):
        ends.append(run.trained(ends[-1], number, notes))
    means = averaged(ends, has_learned=first is not None)
    networks = run.trained(replace(means, last=light_last_step(run.seed)), final, notes)
    networks = replace(networks, bound_powers=recipe.BOUND_POWERS)
    model = Model("default", calibrated(networks, (example for _, example in held_out.everything())))
    log.info("RMSE in the places held out: %s", held_out_errors(model, held_out))
    if first and first.points:
        return replace(model, points=first.points)
    clouds = _unseen(run.source, "cloud", max(notes["scenes"] // _SCENES_PER_CLOUD, 16))
    return replace(model, points=(fit_point_rule(engine_of(model), clouds, run.seed),))


def averaged(ends: list[Networks], *, has_learned: bool) -> Networks:
    """By the recipe's `MEANS`. The start, `ends[0]`, counts only if it `has_learned`."""
    means: dict[str, Any] = {}
    for name, every in recipe.MEANS.items():
        shares = {after: share for after, share in every.items() if after or has_learned}
        networks = [ends[after].named(name) for after in shares]
        arrays = zip(*(network.weights() for network in networks), strict=True)
        means[name] = networks[0].with_weights([np.average(alike, 0, list(shares.values())) for alike in arrays])
    return replace(ends[-1], **means)


def _train_detector(run: _Run, scenes: int, path: Path) -> None:
    drawn = (run.draw(recipe.PHASES[0], Random(run.seed, 0, number)).working().scene for number in range(scenes))
    ideal = (one for number in range(round(scenes * _IDEAL_PAIRS)) for one in idealised(Random(run.seed, 1, number)))
    fitted = fit_detector(*described(chain(drawn, ideal)), run.seed)
    with staged(path) as (draft,):
        save_detector(fitted, draft)


def _paper_models(source: Scenes, count: int, seed: int) -> dict[str, Model]:
    fields = {kind: fit_label_field(_unseen(source, sensor, count), seed) for kind, sensor in _PAPER_SENSORS.items()}
    return {f"{kind}-paper": Model("paper", rounds=(field,)) for kind, field in fields.items()}


def _unseen(source: Scenes, kind: str, count: int) -> Split:
    """Working scenes from beyond the stock, of which one in eight calibrates."""
    some = [source.make(kind, recipe.SCENES + number).working() for number in range(count)]
    return Split([example for number, example in enumerate(some) if number % 8], some[::8])


if __name__ == "__main__":
    main()
