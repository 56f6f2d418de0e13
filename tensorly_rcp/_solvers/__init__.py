"""One loop, one sweep, and the small rules that plug into them.

An update rule maps (Gram matrix, negative gradient, factor, stride) to the new factor,
where a stride of 1 is the rule's own step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from . import als, bcd


class Method(NamedTuple):
    update: Callable[..., Any]
    #: The named starts, the most promising first.
    starts: tuple[str, ...]
    #: Whether it cycles over the terms, and whether it fits each only once.
    by_term: bool = False
    greedy: bool = False


METHODS = {
    "als": Method(als.update, ("gevd", "svd")),
    "bcd": Method(bcd.update, ("svd", "gevd"), by_term=True),
    "deflation": Method(als.update, ("svd", "gevd"), greedy=True),
}
