"""Run both engines and their peers in turn, as whole processes, and print accuracy, time ratios and peak memory.

An input NAME.tif or NAME.laz is scored against NAME_ref.tif, if that lies beside it.
"""

import argparse
import statistics
import tempfile
import warnings
from pathlib import Path

import numpy as np
import peers
from measure import ENGINES, Cost, FailedError, extraction, measure, warm_up
from mirror import enlarged, is_cloud, size_of

import dtmgrid
from dtmgrid.io.rasters.layers import values_on


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, help="GeoTIFF, LAS or LAZ files")
    parser.add_argument("--peers", metavar="PYTHON", help="the interpreter of the environment described in peers.py")
    parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="leave these peers out")
    parser.add_argument("--side", type=int, help="first mirror rasters to this many cells a side")
    parser.add_argument("--copies", type=int, help="first mirror clouds to this many copies")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--repeats", type=int, default=3, help="report the median of this many turns")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(options.engines, options.inputs, folder)
        for path in options.inputs:
            size = (options.copies or 0) * size_of(path) if is_cloud(path) else (options.side or 0) ** 2
            source = enlarged(path, size, folder) if size else path
            print(f"\n{path.name}: {size_of(source) / 1e6:.1f} M {'points' if is_cloud(path) else 'cells'}\n")
            tools = commands(source, folder, options.engines, options.peers)
            costs = race({tool: tools[tool] for tool in tools if tool not in options.without}, folder, options.repeats)
            reference = path.with_name(f"{path.stem}_ref.tif")
            report(costs, {tool: error_of(folder / f"{tool}.tif", reference) for tool in costs})


def commands(source: Path, folder: Path, engines: list[str], python: str | None) -> dict[str, list[object]]:
    others = (peers.FOR_CLOUDS if is_cloud(source) else peers.FOR_RASTERS) if python else {}
    ours = {engine: extraction(engine, source, folder / f"{engine}.tif") for engine in engines}
    return ours | {peer: [python, peers.__file__, peer, source, folder / f"{peer}.tif"] for peer in others}


def race(tools: dict[str, list[object]], folder: Path, repeats: int) -> dict[str, Cost]:
    """The tools take turns, so that drift in the machine's speed falls on all alike."""
    turns: dict[str, list[Cost]] = {tool: [] for tool in tools}
    for _ in range(repeats):
        for tool in list(turns):
            try:
                cost = measure(tools[tool])
            except FailedError as error:
                print(f"{tool} failed: {error}\n")
                del turns[tool]
                continue
            untimed = folder / f"{tool}.untimed"
            turns[tool].append(
                Cost(cost.seconds - float(untimed.read_text() if untimed.exists() else 0), cost.mebibytes)
            )
    return {tool: Cost(*map(statistics.median, zip(*costs, strict=True))) for tool, costs in turns.items()}


def error_of(dtm: Path, reference: Path) -> str:
    if not (dtm.exists() and reference.exists()):
        return "-"
    with warnings.catch_warnings(action="ignore"):
        truth = dtmgrid.open_dsm(reference)
        error = (values_on(dtm, truth) - truth).to_numpy()
    return f"{np.sqrt(np.nanmean(error**2)):.2f}"


def report(costs: dict[str, Cost], errors: dict[str, str]) -> None:
    others = [tool for tool in costs if tool not in ENGINES]
    rows = [["Tool", "RMSE, m", "Seconds", "Peak MiB", *(f"Time / {peer}" for peer in others)]]
    rows.append(["---"] * len(rows[0]))
    for tool, cost in costs.items():
        ratios = (f"{cost.seconds / costs[peer].seconds:.2f}" for peer in others)
        rows.append([tool, errors[tool], f"{cost.seconds:.1f}", f"{cost.mebibytes:.0f}", *ratios])
    for row in rows:
        print("|", " | ".join(cell.ljust(max(9, len(title))) for cell, title in zip(row, rows[0], strict=True)), "|")


if __name__ == "__main__":
    main()
