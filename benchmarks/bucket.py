"""A raster from a bucket to a bucket, with scratch there too, on a local cluster. The store is the tests' moto server.

It needs the `test` extra. Workers' times include their wait for that server, which shares the machine's cores.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from distributed import Client, LocalCluster
from measure import ENGINES, heading, row
from mirror import enlarged

sys.path.append(str(Path(__file__).parents[1]))
from tests.fixtures.stores import Bucket, s3_server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dsm", type=Path, help="a GeoTIFF, to be mirrored")
    parser.add_argument("--side", type=int, default=4096, help="cells")
    parser.add_argument("--engine", choices=ENGINES, default="crf")
    parser.add_argument("--places", nargs="+", choices=["bucket", "disk"], default=["bucket", "disk"])
    options = parser.parse_args()
    cluster_options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder, s3_server() as settings:
        os.environ.update(settings)
        bucket, dsm = Bucket(), enlarged(options.dsm, options.side**2, Path(folder))
        with LocalCluster(**cluster_options, silence_logs=50) as cluster, Client(cluster) as client:
            flags = ["--engine", options.engine, "--scheduler", cluster.scheduler_address, "--overwrite", "-qq"]
            run([options.dsm, f"{folder}/warm.tif", *flags], folder)
            heading("Place", "Seconds", "Requests", "Processor seconds", "The caller's share")
            for place in options.places:
                root = bucket / "work" if place == "bucket" else folder
                source = bucket.put(dsm) if place == "bucket" else dsm
                bucket.control()
                began, before = time.perf_counter(), busy_seconds(client)
                caller = run([source, f"{root}/dtm.vrt", *flags], root)
                seconds, total = time.perf_counter() - began, caller + busy_seconds(client) - before
                row(place, seconds, bucket.control(), total, f"{caller / total:.1%}")


def run(arguments: list[object], scratch: str) -> float:
    """Returns the command's own processor seconds."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "dtmgrid", "extract", *map(str, arguments)]
    subprocess.run(command, env=os.environ | {"DTMGRID_SCRATCH": scratch}, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def busy_seconds(client: Client) -> float:
    """Of the workers, and of the scheduler, which is in this process."""
    processes = [os.getpid(), *client.run(os.getpid).values()]
    return sum(sum(psutil.Process(process).cpu_times()[:2]) for process in processes)


if __name__ == "__main__":
    main()
