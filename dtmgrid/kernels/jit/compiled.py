"""The one way that loops are compiled, and the array types they take."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from dtmgrid.errors import warn
from dtmgrid.version import __version__

Grid = NDArray[np.float32]
Mask = NDArray[np.bool_]
Bytes = NDArray[np.uint8]

Function = TypeVar("Function", bound=Callable[..., object])

IS_INTERPRETED = bool(vars(numba.config)["DISABLE_JIT"])
"""Whether `NUMBA_DISABLE_JIT` asks for kernels to run as Python, for a debugger."""

# No kernel is called through a C pointer, and that wrapper takes time to compile.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use and keep on disk. Kernels release the GIL and leave threading to dask."""
    if IS_INTERPRETED:
        return _without_warnings(function)
    # numba watches only a kernel's own source file. It names its files after the kernel, so no release loads another's.
    function.__qualname__ += "_" + __version__.replace(".", "_")
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found no folder that it can write.
        _warn_once()
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For kernels alone to call, where a call and its counting of references would cost as much as the work."""
    if IS_INTERPRETED:
        return function
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    compiled: Any = numba.njit(**_OPTIONS, **options)(function)
    # numba would compile it anew for each constant that it is called with.
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed(tuple(map(numba.types.unliteral, args)), kws)
    return cast(Function, compiled)


def on_first_compilation(act: Callable[[], None]) -> AbstractContextManager[object]:
    """Within, call `act` when numba first compiles anything. Loading from the cache doesn't count."""
    once = cache(act)

    class Listener(event.Listener):
        def on_start(self, _event: object) -> None:
            once()

        def on_end(self, _event: object) -> None:
            pass

    return cast(AbstractContextManager[object], event.install_listener("numba:compile", Listener()))


@cache
def _warn_once() -> None:
    message = "kernels can't be kept, so every run compiles them; set NUMBA_CACHE_DIR to a writable folder"
    warn(message)  # Python shows this line too.


def _without_warnings(function: Function) -> Function:
    """Compiled kernels divide by zero and compare NaN silently."""
    return cast(Function, np.errstate(all="ignore")(function))
