"""What else dtmgrid needs of numba's internals."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event


def on_first_compilation(act: Callable[[], None]) -> AbstractContextManager[object]:
    """Within, call `act` when numba first compiles anything. Loading from the cache doesn't count."""

    class Once(event.Listener):
        done = False

        def on_start(self, _event: object) -> None:
            if not self.done:
                self.done = True
                act()

        def on_end(self, _event: object) -> None:
            pass

    listening: AbstractContextManager[object] = event.install_listener("numba:compile", Once())
    return listening
