"""A first run, which compiles the numerical kernels: it says so, and gets help from the other cores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dtmgrid.cli.messages import say
from dtmgrid.kernels.jit.folders import nothing_is_compiled
from dtmgrid.kernels.jit.precompile import Helpers


@contextmanager
def compiling_beside(kinds: Sequence[str], cores: int | None) -> Iterator[None]:
    """Enter it before importing the libraries, so that on a fresh install the helpers start meanwhile."""
    helpers = Helpers(kinds, cores)
    try:
        if nothing_is_compiled():
            helpers.start()
        with _on_first_compilation(helpers.start):
            yield
    finally:
        helpers.stop()


def compilation_notice() -> Any:
    return _on_first_compilation(
        lambda: say("First run of this kind: compiling numerical kernels, which are kept for later runs.")
    )


def _on_first_compilation(act: Callable[[], None]) -> Any:
    from dtmgrid.kernels.jit.hooks import on_first_compilation  # With numba, which the helpers needn't wait for.

    return on_first_compilation(act)
