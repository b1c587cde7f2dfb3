"""Which departures from Lu et al. (2009) matter: the paper preset's cross-validation, changing one thing at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from cross_validation import SQUARE, dealt, read
from experiment import ERRORS, LU, LU_ERRORS, command_line, print_table
from scipy.special import expit
from triangulation import triangulated_features

from dtmgrid import CRF
from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.crf.classifier import Classifier, FeatureTable
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.paper.features import FIRST_SCALES, SCALES, paper_features
from dtmgrid.engines.crf.paper.method import e_step, m_step
from dtmgrid.engines.points import label_by_distance
from dtmgrid.io.points.cloud import list_files
from dtmgrid.learn.examples import Example
from dtmgrid.learn.fitting import engine_of
from dtmgrid.learn.trees import GENTLEBOOST, Described, finished, fit_described
from dtmgrid.study.scores import LabelTally

FOLDS = 10
AS_SHIPPED = "The paper preset"
VARIANTS = {
    AS_SHIPPED: (SCALES, SQUARE),
    f"Segments with k = {FIRST_SCALES.segment}, and a disc of {FIRST_SCALES.disc} m": (FIRST_SCALES, SQUARE),
    "Folds of single cells": (SCALES, 1),
    "Folds of whole samples": (SCALES, 10_000),
}


def main() -> None:
    examples = [example for path in list_files(command_line(__doc__).parse_args().data) for example in read(path)]
    tallies = defaultdict[str, LabelTally](LabelTally)
    for name, said, is_object in (*on_the_grid(examples), *on_the_triangulation(examples)):
        tallies[name].add(said.astype(np.int8), (~is_object).astype(np.int8))
    rows = [[name, *map(tally.measures().get, ERRORS)] for name, tally in tallies.items()]
    print_table(["Variant", *ERRORS.values()], [*rows, [LU, *map(LU_ERRORS.get, ERRORS)]])


def learned(described: Sequence[Described], folds: Sequence[np.ndarray], tested: int) -> Classifier:
    _, calibrating, *training = np.roll(np.arange(FOLDS), -tested)
    parts = (
        [
            (table, truth, wanted & np.isin(of, part))
            for (table, truth, wanted), of in zip(described, folds, strict=True)
        ]
        for part in (training, [calibrating])
    )
    return fit_described(GENTLEBOOST, parts, seed=0, most=4_000_000)


def on_the_grid(examples: Sequence[Example]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, (scales, side) in VARIANTS.items():
        tables = [paper_features(example.scene, scales) for example in examples]
        described = [(table, one.is_object, one.labelled) for table, one in zip(tables, examples, strict=True)]
        folds = [of for _, of in dealt(examples, FOLDS, 0, side)]
        for fold in range(FOLDS):
            field = learned(described, folds, fold)
            engine = engine_of(Model("paper", rounds=(field,)))
            for example, table, of in zip(examples, tables, folds, strict=True):
                if (tested := example.within(of == fold)).counted.any():
                    estimate = finished(engine, tested)
                    yield name, engine.label_points(tested.points, tested.scene, estimate), tested.point_is_object
                    if name == AS_SHIPPED:
                        yield from after_the_label_field(tested, estimate, log_odds(field, table, of.shape))


def after_the_label_field(
    tested: Example, estimate: Estimate, prior: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    points, scene, truth, engine = tested.points, tested.scene, tested.point_is_object, CRF(preset="paper")
    yield "Points judged against equation 16's surface", label_by_distance(points, scene, estimate), truth
    yield (
        "No point rule: the cells' own points alone",
        estimate.ground[tested.labelled],
        tested.is_object[tested.labelled],
    )
    for name, odds in (("No EM: the label field alone", prior), ("Soft weights, one round", soft_round(scene, prior))):
        labelled = replace(estimate, ground=(odds <= 0) & ~np.isnan(scene.height))
        yield name, engine.label_points(points, scene, labelled), truth


def soft_round(scene: Scene, prior: np.ndarray) -> np.ndarray:
    """Equations 16 and 22 as printed."""
    chance = np.where(np.isnan(scene.height), 1, expit(prior.astype(float)))
    return e_step(scene.height, m_step(scene.height, chance), prior)


def on_the_triangulation(examples: Sequence[Example]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The label field alone, on every point."""
    tables = [triangulated_features(example.points, example.scene.cell) for example in examples]
    truths = [example.point_is_object for example in examples]
    described = [(table, truth, np.ones_like(truth)) for table, truth in zip(tables, truths, strict=True)]
    for name, side in (("A triangulation, with no EM", SQUARE), ("The same, with folds of single cells", 1)):
        folds = [of.ravel()[one.points.cells(of.shape)] for one, of in dealt(examples, FOLDS, 0, side)]
        for fold in range(FOLDS):
            field = learned(described, folds, fold)
            for table, truth, of in zip(tables, truths, folds, strict=True):
                yield name, (log_odds(field, table, of.shape) <= 0)[of == fold], truth[of == fold]


def log_odds(field: Classifier, table: FeatureTable, shape: tuple[int, ...]) -> np.ndarray:
    return field.log_odds(table, np.zeros(shape, np.float32))


if __name__ == "__main__":
    main()
