"""10-fold cross-validation of the CRF on labelled clouds, beside the 3.46% of Lu et al. (2009) on the ISPRS samples.

Each fold's model is learned from scratch, and thrown away.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from experiment import ERRORS, LU, LU_ERRORS, command_line, print_table

from dtmgrid import DtmgridError
from dtmgrid.clouds.kernels.density import cell_for_density, point_density
from dtmgrid.engines.base import Preset
from dtmgrid.io.points.cloud import list_files
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.examples import Example
from dtmgrid.learn.fitting import engine_of, fit
from dtmgrid.learn.surveys import cloud_examples, read_returns
from dtmgrid.learn.trees import Split, finished
from dtmgrid.study.scores import LabelTally

SQUARE = 32
"""Cells along the side of the squares that are dealt to the folds."""

Dealt = tuple[Example, np.ndarray]
"""A scene, and the fold of each of its cells."""


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--folds", type=int, choices=range(3, 101), default=10, metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    scenes = dealt(
        [example for path in list_files(options.data) for example in read(path)], options.folds, options.seed
    )
    rows = []
    for preset in options.presets:
        pooled, totals = LabelTally(), []
        for fold in range(options.folds):
            tally = held_out_errors(scenes, preset, fold, options.folds, options.seed)
            totals.append(tally.measures()["total_error"])
            pooled.merge(tally)
            print(f"{preset}, fold {fold + 1}: {totals[-1]:.2f}%", file=sys.stderr)
        spread = f"{min(totals):.2f} to {max(totals):.2f}"
        rows.append([f"crf {preset}", *map(pooled.measures().get, ERRORS), spread])
    print(f"Pooled over {pooled.scored:,} points, each scored by the model that didn't learn from it:\n")
    print_table(["Method", *ERRORS.values(), "Total by fold, %"], [*rows, [LU, *map(LU_ERRORS.get, ERRORS), None]])
    print(f"Every sample is cut into squares of {SQUARE} × {SQUARE} cells, dealt at random to {options.folds} folds.")
    print(f"One fold is scored, the next calibrates, and the other {options.folds - 2} train. A model sees whole")
    print(
        "scenes' heights, and has learned from squares beside those it is scored on. Lu et al. don't say how they cut."
    )


def read(path: Path) -> list[Example]:
    returns = read_returns(path)
    cell = cell_for_density(point_density(returns.x.astype(float), returns.y.astype(float)))
    return [example.working() for example in cloud_examples(returns, cell, "lidar")]


def dealt(examples: Sequence[Example], folds: int, seed: int, side: int = SQUARE) -> list[Dealt]:
    """Dealing goes on from scene to scene, so that the folds get the same number of squares."""
    rng, done, scenes = np.random.default_rng(seed), 0, []
    for example in examples:
        row, col = np.indices(example.counted.shape) // side
        square = row * (col.max() + 1) + col
        scenes.append((example, (done + rng.permutation(square.max() + 1))[square] % folds))
        done += square.max() + 1
    return scenes


def part(scenes: Sequence[Dealt], folds: Sequence[int]) -> list[Example]:
    examples = [example.within(np.isin(fold, folds)) for example, fold in scenes]
    if not any(example.counted.any() for example in examples):
        sys.exit("too little data to give every fold some; add samples, or ask for fewer --folds")
    return [example for example in examples if example.counted.any()]


def blinded(example: Example, tested: np.ndarray) -> Example:
    """The true terrain is interpolated between ground points, so it is made again without those to be tested."""
    known = ~(tested | example.is_object | np.isnan(example.scene.height))
    return replace(example, terrain=fill_laplace(np.where(known, example.terrain, np.float32(np.nan))))


def held_out_errors(scenes: Sequence[Dealt], preset: Preset, fold: int, folds: int, seed: int) -> LabelTally:
    tested, calibrating, *training = np.roll(np.arange(folds), -fold)
    blind = [(blinded(example, of == tested), of) for example, of in scenes]
    engine = engine_of(fit(Split(part(blind, training), part(blind, [calibrating])), preset, seed, from_scratch=True))
    tally = LabelTally()
    for example in part(scenes, [tested]):
        ground = engine.label_points(example.points, example.scene, finished(engine, example))
        tally.add(ground.astype(np.int8), (~example.point_is_object).astype(np.int8))
    return tally


if __name__ == "__main__":
    try:
        main()
    except DtmgridError as error:
        sys.exit(str(error))
