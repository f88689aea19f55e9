"""Plain DLN. It puts ``u_α / k̂`` for ``Dt(u)`` and ``u_β`` for ``u``, which is what a `Scheme` does by default."""

from __future__ import annotations

from dataclasses import dataclass

from .scheme import ThetaMethod


@dataclass(frozen=True)
class DLN(ThetaMethod):
    """The Dahlquist-Liniger-Nevanlinna method: second order and G-stable on any steps, for any form.

    Parameters
    ----------
    theta : float
        In [0, 1]. The default, 2/√5, damps stiff modes most; 1 is the implicit midpoint rule.
    """
