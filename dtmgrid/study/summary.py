"""Scores summed up and put into words: means by run, paired intervals over the scenes, and tables as text."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dtmgrid.study.scores import MEASURES, OF_HEIGHTS, OF_LABELS, Measure, Scores, Tally

APART = {
    "apart_rms": Measure("RMS from baseline"),
    "apart_mean": Measure("Mean from baseline"),
    "apart_p95": Measure("95% within"),
}
OF_RUNS = {**APART, "coverage": Measure("Coverage", "%", 1), "seconds": Measure("Time", "s", 1)}
COLUMNS = {**MEASURES, **OF_RUNS, "unscored": Measure("Not scored", "%", 1)}
COLUMNS |= {name: Measure(name.title(), "", 0) for name in ("iterations", "scenes", "scored")}
HEADLINES = ("rmse", "total_error")
"""The measures whose differences are shown. All are returned."""

_RESAMPLES = 10_000
_MOST_PAIRED = 30
"""More runs than this are compared only with the baseline, since their pairs grow with the square."""
_KEYS = ("run", "against", "measure", "scenes", "difference", "low", "high")
_PRINTED = (*OF_LABELS, "rmse", "rmse_open", "rmse_covered", "mean_distance", "within_bound", *APART, "seconds")
_BY_CLASS = ("scored", "total_error", "rmse", "bias", "nmad", "p90", "slope_rmse")
_OPTIONAL = ("rmse_open", "rmse_covered", "slope_rmse", "within_bound")
"""Printed only where an option made them possible."""
_NEEDS = {"labels": "it needs a classified cloud, or two DTMs and --dsm", "heights": "one side must be a DTM"}


def filled(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Those of these columns that hold anything."""
    return [name for name in names if name in table and table[name].count()]


def as_text(table: pd.DataFrame, names: Iterable[str], about: Mapping[str, Measure] = COLUMNS) -> list[list[str]]:
    """The headings, and then each row under its name. Empty columns are left out."""
    names = filled(table, names)
    rows = [[str(key), *(about[name].format(row[name]) for name in names)] for key, row in table.iterrows()]
    return [[str(table.index.name or ""), *(about[name].heading for name in names)], *rows]


def by_class(tallies: Mapping[str, Tally]) -> list[dict[str, Any]]:
    """A row for each class and run, from each run's tally."""
    strata = sorted({stratum for tally in tallies.values() for stratum in tally.by})
    return [
        {"run": run, "class": stratum.name, **tally.by[stratum].scores().as_row()}
        for stratum in strata
        for run, tally in tallies.items()
        if stratum in tally.by
    ]


def means(table: pd.DataFrame) -> pd.DataFrame:
    """By run, over the scenes on which it was scored; if none has a reference, over those on which it didn't fail."""
    scored = table["labels_scored"] + table["heights_scored"] > 0
    runs, done = table["run"].unique(), table[scored if scored.any() else table["failure"].isna()].groupby("run")
    columns = done[[*MEASURES, *OF_RUNS, "iterations"]].mean().astype(float).reindex(runs)
    return columns.assign(scenes=done.size().reindex(runs, fill_value=0))


def coverage_note(table: pd.DataFrame) -> str | None:
    """Names the runs that leave holes, which narrow what every run is scored on."""
    least = table.groupby("run", sort=False)["coverage"].min()
    holes = [f"{run} covers only {share:.0f}%" for run, share in least[least < 99].items()]
    where = "the scene" if table["scene"].nunique() == 1 else "a scene"
    return f"All runs are scored on the same cells, and {' and '.join(holes)} of {where}." if holes else None


def differences(table: pd.DataFrame, baseline: str) -> list[dict[str, Any]]:
    """For each measure and pair of runs, the mean of `run` minus `against`, and its 95% interval.

    Only the scenes on which both were scored count, and there must be two. The baseline is always `against`.
    """
    runs, rows = dict.fromkeys([baseline, *table["run"]]), []
    pairs = [pair for pair in combinations(runs, 2) if len(runs) <= _MOST_PAIRED or pair[0] == baseline]
    for measure in MEASURES:
        by_run = table.pivot(index="scene", columns="run", values=measure)
        for against, run in pairs:
            paired = (by_run[run] - by_run[against]).dropna().to_numpy()
            if len(paired) > 1:
                rows.append((run, against, measure, len(paired), float(paired.mean()), *interval(paired)))
    return [dict(zip(_KEYS, row, strict=True)) for row in rows]


def interval(values: np.ndarray) -> tuple[float, float]:
    """Of the mean, by a seeded bootstrap. That is too narrow for few values, so it is widened as Student's t is."""
    count, mean = len(values), values.mean()
    means = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES) @ values / count
    widening = stdtrit(count - 1, 0.975) / 1.96 * np.sqrt(count / (count - 1))
    low, high = mean + widening * (np.quantile(means, [0.025, 0.975]) - mean)
    return float(low), float(high)


def in_words(row: Mapping[str, Any]) -> tuple[str, str, str, str]:
    """A row of `differences` for one of the `HEADLINES`: the pair, the measure, the figures and the verdict."""
    measure = MEASURES[row["measure"]]
    mean, low, high = (f"{row[name]:+z.{measure.decimals}f}" for name in ("difference", "low", "high"))
    winner = row["run"] if row["high"] < 0 else row["against"] if row["low"] > 0 else None
    verdict = f"{winner} is better" if winner else "may be chance"
    return f"{row['run']} - {row['against']}", measure.heading, f"{mean} ({low} to {high})", verdict


def verdict(table: pd.DataFrame, measure: str) -> str | None:
    """Against the nearest run that differs, on the scenes on which every run that has this measure was scored."""
    by_run = table.pivot(index="scene", columns="run", values=measure).dropna(axis=1, how="all").dropna()
    if by_run.empty:
        return None
    means, about = by_run.mean().sort_values(kind="stable"), MEASURES[measure]
    title = about.title if about.title.isupper() else about.title.lower()

    def figure(value: float) -> str:
        return f"{about.format(value)}{'' if about.unit == '%' else ' '}{about.unit}"

    best = means.index[0]
    equal = [run for run in means.index if by_run[run].equals(by_run[best])]
    name = f"{best} (the same as {' and '.join(equal[1:])})" if len(equal) > 1 else best
    if (others := means.index.drop(equal)).empty:
        return f"{name} has a mean {title} of {figure(means[best])}."
    gains = (by_run[others[0]] - by_run[best]).to_numpy()
    lead = (
        f"{name} has the lowest {title}, {figure(means[best])}, which is {figure(gains.mean())} less than {others[0]}"
    )
    if len(gains) < 2:
        return f"{lead}. One scene can't tell whether that is chance."
    low, high = interval(gains)
    surely = "That is unlikely to be chance" if low > 0 else "That may be chance"
    wins = f"it is ahead on {(gains > 0).sum()} of {len(gains)} scenes"
    return f"{lead}. {surely}: the 95% interval is {about.format(low)} to {figure(high)}, and {wins}."


def scores_as_text(scores: Scores) -> str:
    row, lines = scores.as_row(), []
    for kind, names in ("labels", OF_LABELS), ("heights", OF_HEIGHTS):
        scored, unscored = row[f"{kind}_scored"], row[f"{kind}_unscored"]
        if not (total := scored + unscored):
            lines.append(f"{kind.title()}: not scored ({_NEEDS[kind]})")
            continue
        lines.append(f"{kind.title()}: {scored:,} scored, {unscored:,} not scored ({unscored / total:.1%})")
        shown = {name: MEASURES[name] for name in names if name not in _OPTIONAL or row[name] is not None}
        lines += [f"  {one.title:<16}{one.format(row[name]):>9} {one.unit}".rstrip() for name, one in shown.items()]
    if scores.by:
        rows = [one.as_row() | {"scored": one.heights_scored or one.labels_scored} for one in scores.by.values()]
        lines += ["", *_aligned(as_text(pd.DataFrame(rows, pd.Index(list(scores.by), name="Class")), _BY_CLASS))]
    return "\n".join(lines)


def comparison_as_text(table: pd.DataFrame) -> str:
    """The means, each run's difference from the baseline, and the classes. The report has every pair."""
    lines = _aligned(as_text(means(table).rename_axis("Mean"), ("scenes", *_PRINTED)))
    lines += filter(None, [coverage_note(table)])
    against = [row for row in table.attrs["differences"] if row["against"] == table.attrs["baseline"]]
    if rows := [in_words(row) for row in against if row["measure"] in HEADLINES]:
        lines += ["", "Mean differences, with paired 95% intervals:", *_aligned(rows)]
    if filled(classes := pd.DataFrame(table.attrs["by"]), ["rmse"]):
        rmse = classes.pivot_table(index="run", columns="class", values="rmse", sort=False)
        lines += ["", "RMSE by class, pooled, m:", rmse.to_string(float_format="%.3f", na_rep="–", index_names=False)]
    return "\n".join(lines)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """As lines, with the first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]
