"""The results of a comparison as a tidy table, and summed up by run."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dtmgrid.study.scoring.scores import MEASURES, Tally
from dtmgrid.study.trials.trial import TrialResult

SETTING = "setting_"
"""Starts the name of a setting's column, so that the CRF's bias is not taken for the measure."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def row_of(scene: str, outcome: TrialResult, dtm: str | None) -> dict[str, Any]:
    run = outcome.run
    return {
        "scene": scene,
        "run": run.name,
        "engine": run.name if run.engine is None else run.engine.name,
        **outcome.tally.scores().as_row(),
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
    return pd.DataFrame(rows).astype(dict.fromkeys([*MEASURES, "seconds"], float) | {"iterations": "Int64"})


def means(table: pd.DataFrame) -> pd.DataFrame:
    """By run, over the scenes on which it was scored; if none has a reference, over those on which it didn't fail."""
    scored = table["labels_scored"] + table["heights_scored"] > 0
    runs, done = table["run"].unique(), table[scored if scored.any() else table["failure"].isna()].groupby("run")
    columns = done[[*MEASURES, "seconds", "iterations"]].mean().astype(float).reindex(runs)
    return columns.assign(scenes=done.size().reindex(runs, fill_value=0))


def pooled(tallies: Mapping[str, Tally]) -> pd.DataFrame:
    """By run, over all points and cells as if they were one scene."""
    return pd.DataFrame([tally.scores().as_row() for tally in tallies.values()], list(tallies)).astype(float)


def save_csv(table: pd.DataFrame, path: Path) -> None:
    """Text is quoted, and kept from passing for a spreadsheet's formula."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(table.columns)
        writer.writerows(map(_cell, row) for row in table.astype(object).itertuples(index=False))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if pd.isna(value) else round(value, 6)
    if value is None or value is pd.NA:
        return ""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value
