"""The weights of one step. Index 0, 1, 2 belongs to the level n-1, n, n+1."""

from __future__ import annotations

import math
from dataclasses import dataclass

Triple = tuple[float, float, float]

#: The θ that damps infinitely stiff modes most, by 0.38 a step.
DEFAULT_THETA = 2 / math.sqrt(5)


@dataclass(frozen=True)
class Weights:
    """A one-leg step: ``Σ alpha u / averaged_step`` stands for ``Dt(u)``, and ``Σ beta u`` for ``u``."""

    theta: float
    step: float
    previous_step: float
    beta: Triple
    #: The step is so short that only what has no rate moves, to where its equation holds.
    is_instant: bool = False

    @property
    def alpha(self) -> Triple:
        """The weights of the difference."""
        return (self.theta - 1) / 2, -self.theta, (self.theta + 1) / 2

    @property
    def gamma(self) -> Triple:
        """The weights of the combination whose square a step dissipates by itself."""
        variation = (self.step - self.previous_step) / (self.step + self.previous_step)
        middle = -math.sqrt(self.theta * (1 - self.theta**2) / 2) / (1 + variation * self.theta)
        return -(1 + variation) * middle / 2, middle, -(1 - variation) * middle / 2

    @property
    def lead(self) -> float:
        """The share of the newer level in the average ``u_θ``."""
        return (1 + self.theta) / 2

    @property
    def averaged_step(self) -> float:
        """The step that divides the α-weighted difference. It equals ``step`` on a uniform grid."""
        return self.lead * self.step + (1 - self.lead) * self.previous_step

    @property
    def rate(self) -> Triple:
        """The weights of the time derivative."""
        alpha, averaged_step = self.alpha, self.averaged_step
        return alpha[0] / averaged_step, alpha[1] / averaged_step, alpha[2] / averaged_step

    @property
    def stage_offset(self) -> float:
        """``t_β - t[n]``."""
        return self.beta[2] * self.step - self.beta[0] * self.previous_step

    @property
    def backward_euler_step(self) -> float:
        """The step of the backward Euler solve whose result is ``u_β``."""
        return self.beta[2] / self.rate[2]

    @property
    def prefilter(self) -> tuple[float, float]:
        """The weights of the levels n-1 and n in the value that this solve starts from."""
        alpha, beta = self.alpha, self.beta
        return beta[0] - alpha[0] * beta[2] / alpha[2], beta[1] - alpha[1] * beta[2] / alpha[2]


def dln_weights(theta: float, step: float, previous_step: float) -> Weights:
    """Return the weights of a DLN step. At θ = 1, the midpoint rule, ``previous_step`` plays no part."""
    if theta == 1:
        return Weights(1.0, step, 0.0, (0.0, 0.5, 0.5))
    variation = (step - previous_step) / (step + previous_step)
    q = (1 - theta**2) / (1 + variation * theta) ** 2
    skew = variation**2 * theta * q + theta
    return Weights(theta, step, previous_step, ((1 + q - skew) / 4, (1 - q) / 2, (1 + q + skew) / 4))


def backward_euler_weights(step: float) -> Weights:
    """Return the weights of a first-order step that damps every stiff mode."""
    return Weights(1.0, step, 0.0, (0.0, 0.0, 1.0))


def lagrange_weights(nodes: list[float], point: float) -> list[float]:
    """Return the weights that evaluate, at ``point``, the polynomial through values at ``nodes``."""
    return [
        math.prod((point - other) / (node - other) for j, other in enumerate(nodes) if j != i)
        for i, node in enumerate(nodes)
    ]
