"""Override a setting of the whole process while any thread needs that."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack


class SharedOverride:
    """The first thread to enter applies `override`, and the last to leave undoes it."""

    def __init__(self, override: Callable[[], AbstractContextManager[None]]) -> None:
        self._override, self._undo = override, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._override())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()
