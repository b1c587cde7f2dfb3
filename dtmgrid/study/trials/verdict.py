"""Which run is best, by how much, and how surely, in words."""

import pandas as pd

from dtmgrid.study.scoring.scores import MEASURES
from dtmgrid.study.trials.differences import interval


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
