"""The results of a comparison as a tidy table, and summed up by run."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dtmgrid.study.scoring.scores import MEASURES, Measure, Tally
from dtmgrid.study.trials.trial import TrialResult

SETTING = "setting_"
"""Starts the name of a setting's column, so that the CRF's bias is not taken for the measure."""

APART = {
    "apart_rms": Measure("RMS from baseline", "m", 3),
    "apart_mean": Measure("Mean from baseline", "m", 3),
    "apart_p95": Measure("95% within", "m", 3),
}
OF_RUNS = {**APART, "coverage": Measure("Coverage", "%", 1), "seconds": Measure("Time", "s", 1)}


def row_of(scene: str, outcome: TrialResult, dtm: str | None) -> dict[str, Any]:
    run, apart = outcome.run, outcome.from_baseline
    return {
        "scene": scene,
        "run": run.name,
        "engine": run.name if run.engine is None else run.engine.name,
        **outcome.tally.scores().as_row(),
        **dict(zip(APART, (apart.rmse, apart.bias, apart.p95), strict=True)),
        "coverage": outcome.coverage,
        "seconds": outcome.seconds,
        "iterations": len(outcome.changes) or None,
        "source": outcome.source,
        "dtm": dtm,
        "failure": outcome.failure,
        **{SETTING + name: value for name, value in run.settings.items()},
    }


def rows_by_class(scene: str, outcome: TrialResult) -> list[dict[str, Any]]:
    scores = outcome.tally.scores().by
    return [{"scene": scene, "run": outcome.run.name, "class": name, **one.as_row()} for name, one in scores.items()]


def pooled_by_class(tallies: Mapping[str, Tally]) -> list[dict[str, Any]]:
    """In the order of the classes."""
    strata = sorted({stratum for tally in tallies.values() for stratum in tally.by})
    return [
        {"run": run, "class": stratum.name, **tally.by[stratum].scores().as_row()}
        for stratum in strata
        for run, tally in tallies.items()
        if stratum in tally.by
    ]


def as_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows).astype(dict.fromkeys([*MEASURES, *OF_RUNS], float) | {"iterations": "Int64"})


def means(table: pd.DataFrame) -> pd.DataFrame:
    """By run, over the scenes on which it was scored; if none has a reference, over those on which it didn't fail."""
    scored = table["labels_scored"] + table["heights_scored"] > 0
    runs, done = table["run"].unique(), table[scored if scored.any() else table["failure"].isna()].groupby("run")
    columns = done[[*MEASURES, *OF_RUNS, "iterations"]].mean().astype(float).reindex(runs)
    return columns.assign(scenes=done.size().reindex(runs, fill_value=0))


def pooled(tallies: Mapping[str, Tally]) -> pd.DataFrame:
    """By run, over all points and cells as if they were one scene."""
    return pd.DataFrame([tally.scores().as_row() for tally in tallies.values()], list(tallies)).astype(float)


def coverage_note(table: pd.DataFrame) -> str | None:
    """Names the runs that leave holes, which narrow what every run is scored on."""
    least = table.groupby("run", sort=False)["coverage"].min()
    holes = [f"{run} covers only {share:.0f}%" for run, share in least[least < 99].items()]
    where = "the scene" if table["scene"].nunique() == 1 else "a scene"
    return f"All runs are scored on the same cells, and {' and '.join(holes)} of {where}." if holes else None
