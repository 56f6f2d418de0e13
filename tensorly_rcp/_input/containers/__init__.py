"""One adapter for each library that data comes in."""

from .recognize import open_container

__all__ = ["open_container"]
