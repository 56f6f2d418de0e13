"""The device on which a call works, and the one to which its results go."""

from typing import NamedTuple

from .active import Array, native_backend, specifics, use
from .arrays import adopt


class Placement(NamedTuple):
    """Two devices, each represented by an array on it. On NumPy both are None."""

    #: Where the work runs.
    like: Array = None
    #: Where results go instead, if the caller's device has no double precision.
    home: Array = None
    #: The caller's backend and placement, if the work has been moved to NumPy.
    caller: "tuple[str, Placement] | None" = None

    @classmethod
    def of(cls, backend: str, array: Array) -> "Placement":
        """The device of `array` if it belongs to `backend`, or else the default one."""
        if backend == "numpy":
            return cls()
        own = array if native_backend(array) == backend else None
        return cls(*specifics(backend).placement(own))

    def dtype(self, wanted: str) -> str:
        """The nearest floating-point type that a result can have."""
        if self.home is None:
            return wanted
        return "complex64" if wanted.startswith("complex") else "float32"

    def result(self, array: Array) -> Array:
        """Move a result to the device where the caller expects it."""
        if self.caller:
            return self.factor(array)
        return array if self.home is None else adopt(array, self.home)

    def factor(self, array: Array) -> Array:
        """The same for a part of a model, which each device of sharded data gets."""
        if self.caller:
            backend, placement = self.caller
            with use(backend):
                return placement.factor(adopt(array, placement.like))
        if native_backend(self.like) == "jax":
            return specifics("jax").replicated(array, self.like)
        return self.result(array)
