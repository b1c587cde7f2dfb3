"""How much known heights lower the terrain's error.

Points are drawn at random from each scene's reference, NAME_ref.tif, and the error is taken on the other cells.
"""

import argparse
from pathlib import Path

import numpy as np
from experiment import print_table

import dtmgrid
from dtmgrid.io.grids.grid import Frame


def errors(scene: Path, engine: str, density: float, draws: int) -> list[float]:
    """The number of points; then without and with them, the RMSE and the percentage of errors within the bound."""
    dsm, reference = dtmgrid.open_dsm(scene), dtmgrid.open_dsm(scene.with_stem(f"{scene.stem}_ref")).compute()
    frame, truth = Frame.of(reference), reference.to_numpy()
    cells = np.flatnonzero(~np.isnan(truth))
    count = max(1, round(density * len(cells) * frame.cell_down * frame.cell_across / 1e6))
    plain, figures = dtmgrid.extract(dsm, engine).compute(), []
    for seed in range(draws):
        drawn = np.random.default_rng(seed).choice(cells, count, replace=False)
        row, col = np.unravel_index(drawn, truth.shape)
        points = np.column_stack([reference.x[col], reference.y[row], truth[row, col]])
        others = np.setdiff1d(cells, drawn)
        for result in (plain, dtmgrid.extract(dsm, engine, ground_points=points).compute()):
            error, bound = (grid.ravel()[others] for grid in (result.dtm.values - truth, result.uncertainty.values))
            figures += [np.sqrt(np.nanmean(error**2)) * frame.z_scale, 100 * np.mean(abs(error) <= bound)]
    return [count, *np.reshape(figures, (draws, 4)).mean(axis=0)[[0, 2, 1, 3]].tolist()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="+", type=Path, help="DSMs, each on the grid of its reference")
    parser.add_argument("--engines", nargs="+", default=["crf", "mrf"])
    parser.add_argument("--density", type=float, default=50, help="points a square kilometre")
    parser.add_argument("--draws", type=int, default=5, help="seeded draws, over which the figures are averaged")
    options = parser.parse_args()
    for engine in options.engines:
        rows = [[scene.stem, *errors(scene, engine, options.density, options.draws)] for scene in options.scenes]
        rows.append(["Mean", None, *np.mean([row[2:] for row in rows], axis=0).tolist()])
        print_table([engine.upper(), "Points", "RMSE, m", "With points", "Within bound, %", "With points"], rows)


if __name__ == "__main__":
    main()
