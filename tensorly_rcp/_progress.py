"""Progress display and stage timing."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(
    verbose: bool, label: str, total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Yield a function to call after each step, with the error if one is known."""
    if not verbose:
        yield lambda error=None: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total) as bar:

        def advance(error: float | None = None) -> None:
            if error is not None:
                bar.set_postfix_str(f"error={error:.6g}", refresh=False)
            bar.update()

        yield advance


class Stopwatch:
    """Seconds per stage, for the report. No decision ever depends on them."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self.seconds[stage] = self.seconds.get(stage, 0.0) + now - self._last
        self._last = now
