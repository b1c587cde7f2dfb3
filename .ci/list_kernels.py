"""Rewrite dtmgrid/kernels/jit/first_runs.txt. Run it from the root, after adding or changing kernels."""

import subprocess
import sys
import tempfile
from pathlib import Path

from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.kernels.jit.precompile import LISTING

HEADER = "# The kernels that each kind of run calls, in order. Written by .ci/list_kernels.py.\n"


def spelled(kind: object) -> str:
    """A numba type, as in a signature."""
    from numba import types

    if isinstance(kind, types.Array) and kind.mutable and kind.layout == "C" and kind.ndim:
        return f"{spelled(kind.dtype)}[{':, ' * (kind.ndim - 1)}::1]"
    if isinstance(kind, types.Array):
        return f"Array({spelled(kind.dtype)}, {kind.ndim}, {kind.layout!r}, {not kind.mutable})"
    if type(kind) in (types.Tuple, types.UniTuple):
        return f"Tuple(({', '.join(map(spelled, kind))},))"
    return "boolean" if kind == types.boolean else repr(kind)


def record(arguments: list[str]) -> None:
    """Run a command, and print the kernels that it loads. Those that only kernels call come with their callers."""
    from dtmgrid.cli import main
    from dtmgrid.kernels.jit.cache import KernelCache

    load = KernelCache.load_overload

    def loading(cache: KernelCache, signature: tuple, context: object) -> object:
        name = f"{cache.function.__module__.removeprefix('dtmgrid.')}.{cache.function.__name__}"
        print(name, f"({', '.join(map(spelled, signature))},)")
        return load(cache, signature, context)

    KernelCache.load_overload = loading
    main([*arguments, "--overwrite", "--workers", "1", "-qq"])


def kernels_of(*arguments: object) -> list[str]:
    for _ in ("to compile", "to load"):
        done = subprocess.run([sys.executable, __file__, *map(str, arguments)], stdout=subprocess.PIPE, check=True)
    return done.stdout.decode().splitlines()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.tif")
        kinds = {name: kernels_of("extract", "sample_data/dsm.tif", output, "--engine", name) for name in ENGINES}
    LISTING.write_text(HEADER + "".join(f"{kind} {line}\n" for kind, lines in kinds.items() for line in lines))


if __name__ == "__main__":
    record(sys.argv[1:]) if sys.argv[1:] else main()
