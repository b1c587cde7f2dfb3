"""How far a DTM made in chunks strays from one made in a single chunk."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from measure import ENGINES, heading, row
from mirror import enlarged

import dtmgrid


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, help="GeoTIFFs with cells of 1 m or more, to be mirrored")
    parser.add_argument("--side", type=int, default=1300, help="cells")
    options = parser.parse_args()
    heading("Input", "Engine", "Within 5 cm, %", "Furthest, m")
    with tempfile.TemporaryDirectory() as folder:
        for path in options.inputs:
            source = enlarged(path, options.side**2, Path(folder))
            for engine in ENGINES:
                whole, chunked = (dtmgrid.extract(source, engine, chunk_size=size).dtm for size in (options.side, None))
                apart = np.nan_to_num(np.abs(whole.to_numpy() - chunked.to_numpy()))
                row(path.name, engine, f"{100 * np.mean(apart < 0.05):.3f}", float(apart.max()))


if __name__ == "__main__":
    main()
