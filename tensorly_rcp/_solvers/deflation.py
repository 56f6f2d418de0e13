"""Deflation, the paper's Algorithm 3: fit one component at a time to the residual.

    Y = B                                           step 3
    for r = 1, …, R                                 step 4
        repeat until converged                      steps 5 to 13
            aᵣ = Y₍₁₎ (cᵣ ⊙ bᵣ) (cᵣᵀcᵣ ∗ bᵣᵀbᵣ)†, and likewise for each mode
        Y = B − (the first r components)            step 14

B is the core. Y is a `Residual`, and so is never formed.
"""

from collections.abc import Sequence
from typing import Any

import tensorly as tl

from .._backend import compiled
from .._linalg import Factors
from .._operands.residual import Residual
from . import stopping
from .loop import PLAIN, Iterate, Monitor, Run, Schedule, Stop, iterate
from .sweep import Sweep

#: The tolerance is tight, since a component can stall near a saddle point and is never
#: updated again.
STOP = stopping.on_gain(1e-7)
#: The sweeps per component when deflation only initializes another method.
START_SWEEPS = 4


def as_start(sweep: Sweep, factors: Factors) -> Factors:
    return deflate(sweep, Run(Iterate(factors)), START_SWEEPS, STOP).best.factors


def deflate_each(sweep: Sweep, runs: Sequence[Run], *rules: Any) -> list[Run]:
    return [deflate(sweep, run, *rules) for run in runs]


def deflate(
    sweep: Sweep,
    run: Run,
    limit: int,
    stop: Stop,
    monitor: Monitor | None = None,
    schedule: Schedule = PLAIN,
) -> Run:
    """Run the loop once per component, for up to `limit` iterations each.

    A single component cannot be degenerate, so the stabilizer's `schedule` is ignored.
    """
    if limit == 0:
        return run
    whole, start = sweep.operand, run.best
    components, left = _zeros(start.factors), whole.energy
    total = Run(start, run.start, stop_reason="tol")
    for index in range(len(components[0])):

        def monitor_all(
            component: Iterate, done: Factors = components, index: int = index
        ) -> bool:
            factors = _with_component(done, index, component.factors)
            return monitor is not None and monitor(component._replace(factors=factors))

        step = Sweep(Residual(whole, components, left), sweep.rules, sweep.ridge)
        component = Run(Iterate(_component(start.factors, index)))
        run = iterate(
            step, component, limit, stop, monitor and monitor_all, accelerate=False
        )
        components = _with_component(components, index, run.best.factors)
        left = (run.best.error / whole.relative(1.0)) ** 2
        total.errors += run.errors
        # A component never moves again, so the model's turn is the largest of the
        # components' last turns.
        total.turns = [max(total.turns + run.turns[-1:])]
        if run.stop_reason != "tol":
            total.stop_reason = run.stop_reason
        if run.stop_reason == "callback":
            break
    total.best = sweep.with_error(components, left)
    return total


@compiled()
def _zeros(factors: Factors) -> Factors:
    return [tl.zeros_like(factor) for factor in factors]


@compiled()
def _component(factors: Factors, index: int) -> Factors:
    return [factor[index][None, :] for factor in factors]


@compiled()
def _with_component(factors: Factors, index: int, component: Factors) -> Factors:
    return [
        tl.index_update(tl.copy(factor), index, row[0])
        for factor, row in zip(factors, component)
    ]
