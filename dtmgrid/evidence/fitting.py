"""What the marks say as a whole: their datum, their precision, which are wrong, and how far each reaches."""

from itertools import product

import numpy as np

from dtmgrid.evidence.field import BOUND_DEVIATIONS, Field, Model

_FOOT = 0.3048
_NMAD = 1.4826  # Standard deviations in a median absolute one.

_LEAST_OFFSET = 0.25
"""Metres. Less may be grass."""
_EVEN = 0.15
"""Points below the surface may mean a canopy that passed for ground, unless they scatter by less than this share."""
_SURELY_OPEN = 2.0
"""Metres. Under a wider bound, what the engine took for ground tells nothing of datums."""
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

# Candidates, of which the marks choose by foretelling one another. Few marks leave the choice near the usual one.
_LENGTHS = (10.0, 20.0, 40.0, 80.0, 160.0, 320.0, 640.0)
_ROUGHNESSES = (0.003, 0.03, 0.3)  # To choose from. The higher, the less closely each mark is honoured.
_JUDGES = 2000
"""At most so many marks are foretold."""
_BATCH = 2**16


def fit(marks: np.ndarray, cell: float) -> Field:
    """The field of the marks that can be believed, brought to the surface's datum."""
    open_ground = _in_the_open(marks)
    offset = _datum_offset(open_ground)
    marks = marks.copy()
    marks["residual"] -= offset
    scatter = _scatter(open_ground["residual"] - offset, open_ground["bound"])
    # Pits in a stereo surface lie below the true ground, so there is a margin.
    marks = marks[~(marks["residual"] > marks["headroom"] + 2 * _LEAST_BLUNDER + 3 * scatter)]
    model = Model(offset, scatter, 1.0, 1.0, 3 * cell, _ROUGHNESSES[1])
    if not len(marks):
        return Field(marks, model)
    model = model._replace(length=max(_usual_length(marks), model.length))
    marks = _without_blunders(Field(marks, _scaled(marks, model)))
    return _best_field(marks, _scaled(marks, model), cell)


def unit_factor(marks: np.ndarray) -> float | None:
    """Feet in a metre, or its inverse, if the marks in the open are that many times as high as the terrain."""
    in_the_open = _in_the_open(marks)
    residuals, terrain = in_the_open["residual"], in_the_open["terrain"]
    if len(residuals) < 3 or np.median(abs(residuals)) < _SURELY_OPEN:
        return None
    as_datum = np.median(abs(residuals - np.median(residuals)))
    for factor in (_FOOT, 1 / _FOOT):
        misses = np.median(abs((terrain + residuals) / factor - terrain))
        # On level land a datum explains them as well, but hardly one of just that size.
        if misses < min(_SURELY_OPEN / 2, as_datum + _LEAST_OFFSET):
            return factor
    return None


def _in_the_open(marks: np.ndarray) -> np.ndarray:
    return marks[marks["open"] & (marks["bound"] < _SURELY_OPEN)]


def _usual_length(marks: np.ndarray) -> float:
    """Errors within the bound are local relief. Those beyond it mean that a whole wood or roof was misjudged."""
    excess = np.square(np.minimum(abs(marks["residual"]) / np.maximum(marks["bound"], _LEAST_SCATTER), 5)).mean()
    return float(np.clip(_LENGTH_AT_BOUND * excess, *_USUAL_LENGTHS))


def _datum_offset(open_ground: np.ndarray) -> float:
    residuals = open_ground["residual"]
    # Points that lie on the surface share its datum, wherever the engine's smoothing has put the terrain.
    if len(residuals) < 3 or abs(np.median(residuals - open_ground["lift"])) < _LEAST_OFFSET:
        return 0.0
    offset, bound = float(np.median(residuals)), float(np.median(open_ground["bound"]))
    spread, size = _NMAD * np.median(abs(residuals - offset)), abs(offset)
    is_clear = size > max(_LEAST_OFFSET, bound / 2, 4 * max(spread, bound / BOUND_DEVIATIONS) / len(residuals) ** 0.5)
    allowed = bound if size > max(_LEAST_BLUNDER, 1.5 * bound) else 0
    is_even = spread < max(_EVEN * size, allowed) and np.mean(abs(residuals) < size / 4) < 0.25
    return offset if is_clear and (is_even or offset > 0) else 0.0


def _scatter(residuals: np.ndarray, bounds: np.ndarray) -> float:
    """From the marks above open ground: those below it may be right, and the engine wrong."""
    if len(residuals) < 8:
        return _LEAST_SCATTER
    together = max(float(np.quantile(residuals, 0.75, method="lower")), 0) * _NMAD
    return float(np.sqrt(max(together**2 - (np.median(bounds) / BOUND_DEVIATIONS) ** 2, _LEAST_SCATTER**2)))


def _scaled(marks: np.ndarray, model: Model) -> Model:
    if not len(marks):
        return model
    bound = float(np.median(marks["bound"]))
    amplitude = _NMAD * float(np.median(abs(marks["residual"][marks["bound"] >= bound])))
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
    usual = _NMAD * np.median((miss / expected)[nearest], axis=1) * expected[suspects]
    excess = np.zeros(count)
    excess[suspects] = miss[suspects] / np.maximum(allowed[suspects], _BLUNDER_DEVIATIONS * usual)
    wrong[suspects] = (excess[suspects] > 1) & (excess[suspects] >= excess[nearest].max(axis=1))
    return wrong


def _best_field(marks: np.ndarray, model: Model, cell: float) -> Field:
    field = Field(marks, model)
    judges = np.flatnonzero(field.freedom > 0.5)
    judges = judges[:: len(judges) // _JUDGES + 1]
    around = field.neighbours(judges)

    def cost(candidate: Model) -> float:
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
