"""The losses that a fit can minimize. Callers use only the interface `Loss`."""

from ..._input.arguments import checks as check
from .base import Fitted, Loss
from .bernoulli import Bernoulli
from .gamma import Gamma
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .robust import Robust
from .squared import Squared

__all__ = ["LOSSES", "Fitted", "Loss", "loss_named"]

LOSSES: dict[str, Loss] = {
    loss.name: loss
    for loss in (
        Squared(),
        Robust(),
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        Bernoulli(),
    )
}


def loss_named(name: object) -> Loss:
    return LOSSES[check.choice(name, "loss", list(LOSSES))]
