"""What the marks say as a whole: their precision, which are wrong, and how far each reaches."""

from itertools import product

import numpy as np

from dtmgrid.stages.evidence.datum import in_the_open, is_possible
from dtmgrid.stages.evidence.field import ErrorModel, Field
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, NMAD

_LEAST_SCATTER = 0.1
"""Metres: what any point is off by, through its position and the cell's size."""
_LEAST_BLUNDER = 1.0
"""Metres. No mark is dropped for less."""
_BLUNDER_DEVIATIONS = 4.0  # Fewer drops more wrong marks, and true ones in gullies.
_ROUNDS = 8  # Of dropping blunders. More clears larger clusters of them.
_FREE_FROM = (1.5, 3.0)
"""Metres of bound. Lower would move ground that was seen; higher would print the bound's pattern on the terrain."""

_LENGTH_AT_BOUND, _USUAL_LENGTHS = 30.0, (10.0, 80.0)
"""Metres that marks reach if they miss by their bounds, and its limits. More gains in woods, and loses in towns."""

# Candidates, of which the marks choose by predicting one another. Few marks leave the choice near the usual one.
_LENGTHS = (10.0, 20.0, 40.0, 80.0, 160.0, 320.0, 640.0)
_ROUGHNESSES = (0.003, 0.03, 0.3)  # To choose from. The higher, the less closely each mark is honoured.
_JUDGES = 2000
"""The most marks that are predicted."""
_BATCH = 2**16


def fit(marks: np.ndarray, offset: float, cell: float) -> Field:
    """The field of the marks that can be believed, once they are lowered by `offset` to the surface's datum."""
    marks = marks.copy()
    marks["residual"] -= offset
    marks = marks[is_possible(marks["residual"], marks["bound"])]
    open_ground = in_the_open(marks)
    scatter = _scatter(open_ground["residual"], open_ground["bound"])
    # Pits in a stereo surface lie below the true ground, so there is a margin.
    marks = marks[~(marks["residual"] > marks["headroom"] + 2 * _LEAST_BLUNDER + 3 * scatter)]
    model = ErrorModel(offset, scatter, 1.0, 1.0, 3 * cell, _ROUGHNESSES[1])
    if not len(marks):
        return Field(marks, model)
    model = model._replace(length=max(_usual_length(marks), model.length))
    marks = _without_blunders(Field(marks, _scaled(marks, model)))
    return _best_field(marks, _scaled(marks, model), cell)


def _usual_length(marks: np.ndarray) -> float:
    """Errors within the bound are local relief. Those beyond it mean that a whole wood or roof was misjudged."""
    excess = np.square(np.minimum(abs(marks["residual"]) / np.maximum(marks["bound"], _LEAST_SCATTER), 5)).mean()
    return float(np.clip(_LENGTH_AT_BOUND * excess, *_USUAL_LENGTHS))


def _scatter(residuals: np.ndarray, bounds: np.ndarray) -> float:
    """From the marks above open ground: those below it may be right, and the engine wrong."""
    if len(residuals) < 8:
        return _LEAST_SCATTER
    together = max(float(np.quantile(residuals, 0.75, method="lower")), 0) * NMAD
    return float(np.sqrt(max(together**2 - (np.median(bounds) / BOUND_DEVIATIONS) ** 2, _LEAST_SCATTER**2)))


def _scaled(marks: np.ndarray, model: ErrorModel) -> ErrorModel:
    if not len(marks):
        return model
    bound = float(np.median(marks["bound"]))
    amplitude = NMAD * float(np.median(abs(marks["residual"][marks["bound"] >= bound])))
    free_from = float(np.clip(bound / 2, *_FREE_FROM))
    return model._replace(free_from=free_from, amplitude=max(amplitude, max(bound, free_from) / BOUND_DEVIATIONS))


def _without_blunders(field: Field) -> np.ndarray:
    """A blunder makes its neighbours look wrong too, so each round drops only the worst in each neighbourhood."""
    for _ in range(_ROUNDS):
        if not (wrong := _worst_blunders(field)).any():
            break
        field = Field(field.marks[~wrong], field.model)
    return field.marks


def _worst_blunders(field: Field) -> np.ndarray:
    """Marks that miss by more than the engine's bound allows there, and by far more than their neighbours do."""
    marks, model, count = field.marks, field.model, len(field.marks)
    miss, deviation = np.empty((2, count))
    for batch in np.array_split(np.arange(count), -(-count // _BATCH) or 1):
        miss[batch], deviation[batch] = field.surprises(batch, *field.neighbours(batch))
    miss = abs(miss)
    allowed = np.maximum(2 * marks["bound"] * deviation, max(_LEAST_BLUNDER, _BLUNDER_DEVIATIONS * model.scatter))
    suspects = np.flatnonzero(miss > allowed)
    wrong = np.zeros(count, bool)
    if not len(suspects) or count < 3:
        return wrong
    nearest = field.neighbours(suspects)[1][:, : count - 1]
    expected = deviation * model.freedom(marks["slack"])
    usual = NMAD * np.median((miss / expected)[nearest], axis=1) * expected[suspects]
    excess = np.zeros(count)
    excess[suspects] = miss[suspects] / np.maximum(allowed[suspects], _BLUNDER_DEVIATIONS * usual)
    wrong[suspects] = (excess[suspects] > 1) & (excess[suspects] >= excess[nearest].max(axis=1))
    return wrong


def _best_field(marks: np.ndarray, model: ErrorModel, cell: float) -> Field:
    field = Field(marks, model)
    judges = np.flatnonzero(field.freedom > 0.5)
    judges = judges[:: len(judges) // _JUDGES + 1]
    around = field.neighbours(judges)

    def cost(candidate: ErrorModel) -> float:
        """The misses' negative log-likelihood under a Laplace distribution, with a toll for unusual candidates."""
        # Roughness is the way out of honouring the marks, so its toll grows with their number.
        toll = np.log2(candidate.length / model.length) ** 2 / 2
        toll += np.log10(candidate.roughness / _ROUGHNESSES[0]) * (2 + 0.03 * len(judges))
        if len(judges) < 3:
            return float(toll)
        miss, deviation = Field(marks, candidate).surprises(judges, *around)
        return float(toll + len(judges) * np.log(np.mean(abs(miss) / deviation) + 1e-3) + np.log(deviation).sum())

    lengths = [length for length in (model.length, *_LENGTHS) if length >= 2 * cell]
    candidates = (model._replace(length=one, roughness=other) for one, other in product(lengths, _ROUGHNESSES))
    return Field(marks, min(candidates, key=cost))
