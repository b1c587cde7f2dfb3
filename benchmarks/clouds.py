"""What a large cloud costs: beside merely reading it, and to the calling process on a local cluster.

Each input is made by mirroring the given LAS or LAZ file. Exits with 1 if a figure misses its limit.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

import psutil
from distributed import LocalCluster
from measure import ENGINES, Cost, extraction, heading, measure, row
from mirror import enlarged, size_of, tiled

MOST_OF_READING, MOST_MEBIBYTES = 2.3, 665
MOST_IN_CALLER = 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=CHECKS, help="the measurement")
    parser.add_argument("cloud", type=Path, help="a LAS or LAZ file")
    parser.add_argument("--millions", type=float, help="of points in all; by default 13.6 and 27")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--repeats", type=int, default=3, help="reading: report the median of this many turns")
    options = parser.parse_args()
    check, millions = CHECKS[options.what]
    with tempfile.TemporaryDirectory() as name:
        sys.exit(0 if check(options, (options.millions or millions) * 1e6, Path(name)) else 1)


def against_reading(options: argparse.Namespace, points: float, folder: Path) -> bool:
    """Whole processes take turns with `laspy.read`. The first turn compiles, and doesn't count."""
    source = enlarged(options.cloud, points, folder)
    tools = {"laspy.read": [sys.executable, "-c", f"import laspy; laspy.read({str(source)!r})"]}
    tools |= {engine: extraction(engine, source, folder / "dtm.tif") for engine in options.engines}
    turns = [{tool: measure(command) for tool, command in tools.items()} for _ in range(options.repeats + 1)][1:]
    costs = {tool: Cost(*map(statistics.median, zip(*(turn[tool] for turn in turns), strict=True))) for tool in tools}
    reading = costs["laspy.read"]
    print(f"{size_of(source) / 1e6:.1f} M points")
    heading("Tool", "Seconds", "Ratio", "Processor seconds", "Ratio", "Peak MiB")
    for tool, cost in costs.items():
        ratios = cost.seconds / reading.seconds, cost.processor_seconds / reading.processor_seconds
        row(tool, cost.seconds, ratios[0], cost.processor_seconds, ratios[1], round(cost.mebibytes))
    ours = [costs[engine] for engine in options.engines]
    return all(cost.seconds <= MOST_OF_READING * reading.seconds and cost.mebibytes <= MOST_MEBIBYTES for cost in ours)


def on_a_cluster(options: argparse.Namespace, points: float, folder: Path) -> bool:
    """Eight tiles with --classified, on one worker and on two. The outputs must be those of a run without a cluster."""
    tiles, passed = tiled(options.cloud, points, 8, folder), True
    heading("Engine", "Workers", "Caller, processor s", "Workers, processor s", "Caller's share", "Same bytes")
    for engine in options.engines:
        command = [*extraction(engine, tiles, folder / "dtm.tif"), "--classified", folder / "classified"]
        measure(command)
        expected = digests(folder)
        for count in (1, 2):
            with cluster(count) as (address, workers):
                before = processor_seconds(workers)
                caller = measure([*command, "--scheduler", address]).processor_seconds
                others = processor_seconds(workers) - before
            share, same = caller / (caller + others), digests(folder) == expected
            row(engine, count, caller, others, share, same)
            passed &= same and share <= MOST_IN_CALLER
    return passed


@contextmanager
def cluster(workers: int) -> Iterator[tuple[str, list[psutil.Process]]]:
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **private) as running:
        yield running.scheduler_address, [psutil.Process(nanny.pid) for nanny in running.workers.values()]


def processor_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def digests(folder: Path) -> list[str]:
    return [
        sha256(path.read_bytes()).hexdigest() for path in [folder / "dtm.tif", *sorted(folder.glob("classified/*"))]
    ]


CHECKS = {"reading": (against_reading, 13.6), "cluster": (on_a_cluster, 27)}

if __name__ == "__main__":
    main()
