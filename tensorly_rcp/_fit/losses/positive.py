"""The starts and the prior of the losses whose model is a positive mean."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..._backend import Array
from ..._linalg import TINY, Factors
from ..._solvers import multiplicative
from ..._solvers.descent import Prior
from ..._solvers.gamma import KnownGamma, LearnedGamma
from ..._solvers.loop import EXACT
from ..options import Keywords, Options
from .deviance import Deviance
from .problem import Problem

#: Added to x / x̂, so that its logarithm is finite at x = 0 in either precision.
LEAST_RATIO = 1e-37
# The prior's dispersion starts at this fraction of the constant model's mean deviance.
_FIRST_DISPERSION = 0.01


class Positive(Deviance):
    positive = True
    #: Whether the variance has a free factor, so that the deviance has no known size.
    has_scale: ClassVar[bool] = False

    @abstractmethod
    def variance(self, m: Array, dispersion: float) -> Array:
        """The variance at the mean m, apart from any free factor."""

    def working(self, x: Array, m: Array, dispersion: float) -> tuple[Array, Array]:
        return 1 / self.variance(m, dispersion), x

    def check_keywords(self, given: Keywords, options: Options) -> None:
        super().check_keywords(given, options)
        if options.l2_reg:
            self.refuse(f"l2_reg={given.l2_reg!r}", "l2_square_reg shrinks its model")
        if options.start:
            self.check_model([options.start[0], *options.start[1]], "init")

    def check_model(self, arrays: Sequence[np.ndarray], name: str) -> None:
        if any((array < 0).any() for array in arrays):
            raise ValueError(
                f'{name} has negative entries, but loss="{self.name}" needs a model of '
                "rates; give one that was fitted with that loss, or with "
                "non_negative=True."
            )

    def random_start(self, problem: Problem, options: Options) -> Factors:
        shape, rank = problem.data.shape, options.rank
        size = 2 * (problem.facts.mean / rank) ** (1 / len(shape))
        return [size * options.rng.random((rank, length)) for length in shape]

    def opened(
        self, problem: Problem, start: Factors, modes: tuple[int, ...], sweeps: int
    ) -> Factors:
        """Poisson's multiplicative updates suit the mean of any positive data."""
        # A slice whose means are all zero would stay zero under multiplication.
        start = [
            f + EXACT * (f.max() or 1.0) if mode in modes else f
            for mode, f in enumerate(start)
        ]
        for _ in range(sweeps):
            start, _ = multiplicative.sweep(problem.likelihood, start, modes, Prior())
        return start

    def prior(self, problem: Problem, options: Options) -> Prior:
        """Maximum likelihood lets a mean grow without bound on the missing entries."""
        facts, constraints = problem.facts, options.constraints
        wanted = options.denoise or (options.stabilize and problem.data.has_missing)
        # A constraint on a shape or a pattern is its mode's prior.
        modes = [
            m
            for m in options.free_modes
            if not getattr(constraints[m], "structured", False)
        ]
        if not (wanted and modes and facts.nonzero):
            return Prior()
        # Unless the values are whole numbers, the size of one count is unknown.
        least = facts.typical * (facts.integers and not self.has_scale)
        first = _FIRST_DISPERSION * problem.null_deviance / facts.observed
        return LearnedGamma(tuple(modes), facts.shares, facts.observed, least, first)

    def noise(self, problem: Problem, factors: Factors, prior: Prior) -> float:
        return math.sqrt(prior.weight * self._mean_variance(problem, factors))

    def scores_prior(
        self, problem: Problem, mode: int, model: Factors, noise: float
    ) -> Prior:
        self.check_model(model, "cp")
        dispersion = noise**2 / (self._mean_variance(problem, model) + TINY)
        return KnownGamma.of(mode, model[mode], dispersion)

    def _mean_variance(self, problem: Problem, factors: Factors) -> float:
        """The variance at the mean of a model's entries."""
        mean = float(np.prod([f.mean(axis=1) for f in factors], axis=0).sum())
        return self.variance(mean, problem.dispersion)
