"""The ISPRS filter test, sample by sample, for both engines and both presets, beside published figures."""

import argparse

import pandas as pd
from experiment import ERRORS, LU, LU_ERRORS, command_line, compared, print_table

# The last three are from the abstracts of doi:10.1016/j.isprsjprs.2012.12.002 and doi:10.3390/electronics8101153.
PUBLISHED = {
    f"{LU}, trained on these samples (10-fold)": LU_ERRORS,
    "SMRF (Pingel et al. 2013), one setting": {"kappa": 85.4},
    "SMRF (Pingel et al. 2013), optimised": {"kappa": 90.02},
    "MAF (Electronics 8(10), 1153, 2019)": {"total_error": 3.72, "kappa": 87.16},
}
MEASURES = ERRORS | {"kappa": "Kappa, %"}
RADII = [10, 20, 35, 50]
"""Metres: those that Hardin (2019) chose among, for each site."""


def with_a_radius_for_each(table: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    """Hardin chose by eye. Choosing by the labels, as here, is the best that this could do."""
    paper = argparse.Namespace(data=options.data, presets=["paper"])
    swept = compared(paper, engines="mrf", sweep={"radius": RADII}, baseline=f"mrf paper radius={RADII[0]}")
    best = swept.loc[swept.groupby("scene")["total_error"].idxmin()].assign(run="mrf paper, best radius")
    return pd.concat([table, best], ignore_index=True)


def main() -> None:
    options = command_line(__doc__).parse_args()
    table = compared(options)
    if "paper" in options.presets:
        table = with_a_radius_for_each(table, options)
    table["kappa"] *= 100
    runs = list(table["run"].unique())
    totals = table.pivot(index="scene", columns="run", values="total_error")[runs]
    counts = table.pivot(index="scene", columns="run", values="labels_scored")[runs]
    pooled = (totals * counts).sum() / counts.sum()
    print("Total error, %, with one setting for all samples:\n")
    print_table(["Sample", *runs], [*totals.itertuples(), ["Mean", *totals.mean()], ["Pooled", *pooled]])

    print(f"Means over these {len(totals)} samples, and published figures for all 15:\n")
    ours = table.groupby("run", sort=False)[list(MEASURES)].mean().itertuples()
    theirs = ([name, *map(figures.get, MEASURES)] for name, figures in PUBLISHED.items())
    print_table(["Method", *MEASURES.values()], [*ours, *theirs])
    print("The shipped models never trained on the ISPRS samples, but they were chosen by them.")


if __name__ == "__main__":
    main()
