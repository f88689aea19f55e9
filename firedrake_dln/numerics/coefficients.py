"""The weights of one step. They run from the oldest level that it uses to the new one."""

from __future__ import annotations

import math
from dataclasses import dataclass

Triple = tuple[float, float, float]

#: The θ that damps infinitely stiff modes most, by 0.38 a step.
DEFAULT_THETA = 2 / math.sqrt(5)


@dataclass(frozen=True)
class Weights:
    """A one-leg step: ``Σ rate u`` stands for ``Dt(u)``, and ``Σ beta u`` for ``u``.

    It equals a pre-filter of the past levels, one backward Euler solve for ``u_β``, and a post-filter.
    """

    #: The time of each level, less ``t[n]``. There are at least three levels, and the last time is the step.
    times: tuple[float, ...]
    rate: tuple[float, ...]
    beta: tuple[float, ...]
    order: int = 2
    #: DLN's parameter. It defines the average ``u_θ``, which at 1 is the level itself.
    theta: float = 1.0
    #: The step is so short that only what has no rate moves, to where its equation holds.
    is_instant: bool = False

    @property
    def step(self) -> float:
        """``t[n+1] - t[n]``."""
        return self.times[-1]

    @property
    def previous_step(self) -> float:
        """``t[n] - t[n-1]``, or zero if the step has no use for it."""
        return -self.times[-3]

    @property
    def alpha(self) -> Triple:
        """The weights of ``u_θ[n+1] - u_θ[n]``."""
        return (self.theta - 1) / 2, -self.theta, (self.theta + 1) / 2

    @property
    def gamma(self) -> Triple:
        """The weights of the combination whose square a DLN step dissipates by itself."""
        variation = (self.step - self.previous_step) / (self.step + self.previous_step)
        middle = -math.sqrt(self.theta * (1 - self.theta**2) / 2) / (1 + variation * self.theta)
        return -(1 + variation) * middle / 2, middle, -(1 - variation) * middle / 2

    @property
    def lead(self) -> float:
        """The share of the newer level in the average ``u_θ``."""
        return (1 + self.theta) / 2

    @property
    def averaged_step(self) -> float:
        """``t_θ[n+1] - t_θ[n]``. It equals ``step`` on a uniform grid."""
        return self.lead * self.step + (1 - self.lead) * self.previous_step

    @property
    def stage_offset(self) -> float:
        """``t_β - t[n]``."""
        return sum(weight * time for weight, time in zip(self.beta, self.times, strict=True))

    @property
    def backward_euler_step(self) -> float:
        """The step of the backward Euler solve whose result is ``u_β``."""
        return self.beta[-1] / self.rate[-1]

    @property
    def prefilter(self) -> tuple[float, ...]:
        """The weights of the past levels in the value that this solve starts from."""
        step = self.backward_euler_step
        return tuple(beta - step * rate for beta, rate in zip(self.beta[:-1], self.rate[:-1], strict=True))

    @property
    def postfilter(self) -> tuple[float, ...]:
        """The weights of the past levels and of ``u_β`` in the new level."""
        return *(-beta / self.beta[-1] for beta in self.beta[:-1]), 1 / self.beta[-1]

    @property
    def is_fully_implicit(self) -> bool:
        """Whether ``F`` is evaluated on the new level, as by BDF, and not between the levels."""
        return self.beta[-1] == 1


def dln_weights(theta: float, step: float, previous_step: float) -> Weights:
    """Return the weights of a DLN step. At θ = 1, the midpoint rule, ``previous_step`` plays no part."""
    if theta == 1:
        return Weights((0.0, 0.0, step), (0.0, -1 / step, 1 / step), (0.0, 0.5, 0.5))
    variation, lead = (step - previous_step) / (step + previous_step), (1 + theta) / 2
    q = (1 - theta**2) / (1 + variation * theta) ** 2
    skew, averaged_step = variation**2 * theta * q + theta, lead * step + (1 - lead) * previous_step
    rate = tuple(alpha / averaged_step for alpha in ((theta - 1) / 2, -theta, lead))
    beta = (1 + q - skew) / 4, (1 - q) / 2, (1 + q + skew) / 4
    return Weights((-previous_step, 0.0, step), rate, beta, theta=theta)


def backward_euler_weights(step: float) -> Weights:
    """Return the weights of a first-order step that damps every stiff mode."""
    return Weights((0.0, 0.0, step), (0.0, -1 / step, 1 / step), (0.0, 0.0, 1.0), order=1)


def lagrange_weights(nodes: list[float], point: float) -> list[float]:
    """Return the weights that evaluate, at ``point``, the polynomial through values at ``nodes``."""
    return [
        math.prod((point - other) / (node - other) for j, other in enumerate(nodes) if j != i)
        for i, node in enumerate(nodes)
    ]
