"""A small run as a whole process, first with nothing compiled and then again, against importing its libraries.

Measure an installed package: without cached bytecode, Python compiles dtmgrid's source on every run.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from statistics import median

from experiment import print_table
from measure import ENGINES, extraction, measure

IMPORTS = [sys.executable, "-c", "import rioxarray, dask.array, numba"]


def seconds(engine: str, dsm: Path) -> tuple[float, float, float]:
    """Of the imports alone, a first run and a later one."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        command = extraction(engine, dsm, Path(folder, "dtm.tif"))
        return measure(IMPORTS).seconds, measure(command).seconds, measure(command).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dsm", nargs="?", type=Path, default=Path("sample_data/dsm.tif"))
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--turns", type=int, default=3, help="the median of this many is printed")
    options = parser.parse_args()
    turns = [[seconds(engine, options.dsm) for engine in options.engines] for _ in range(options.turns)]
    rows = []
    for engine, its_turns in zip(options.engines, zip(*turns, strict=True), strict=True):
        imports, first, later = map(median, zip(*its_turns, strict=True))
        rows.append([engine.upper(), imports, first, first / imports, later, later / imports])
    print_table(["Engine", "Imports, s", "First run, s", "Ratio", "Later runs, s", "Ratio"], rows)


if __name__ == "__main__":
    main()
