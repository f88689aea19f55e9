"""The user's functionals, kept for every step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from ..forms.expressions import has_rate
from ..numerics import checks
from ..solvers.assembly import Functional
from .observer import Observer
from .result import COLUMNS
from .run import Run

Recorded: TypeAlias = ufl.Form | Callable[[fd.Function], float | ufl.Form]


class Records(Observer):
    """Evaluates each functional at the end of a step, as the events have left it."""

    def __init__(self, functionals: Mapping[str, Recorded], run: Run) -> None:
        if not isinstance(functionals, Mapping):
            raise TypeError('record must map names to functionals, as in {"mass": u * dx}.')
        for name, functional in functionals.items():
            if not isinstance(name, str) or not name.strip() or name in COLUMNS:
                raise ValueError(f"record cannot have the name {name!r}. Use a text that is none of {COLUMNS}.")
            is_form = isinstance(functional, ufl.Form) and not functional.arguments()
            if not is_form and (isinstance(functional, ufl.classes.Expr | ufl.BaseForm) or not callable(functional)):
                raise TypeError(
                    f"record[{name!r}] must be a functional, such as u * dx, or a callable of the solution."
                )
            if isinstance(functional, ufl.Form) and any(has_rate(i.integrand()) for i in functional.integrals()):
                raise ValueError(f"record[{name!r}] holds a Dt. Record what is under it, and take differences.")
            if is_form and "remeshes" in run.stepper.readings():
                raise ValueError(
                    f"A form stays on one mesh. Make record[{name!r}] a callable, such as lambda u: u * dx."
                )
        self._functionals = dict(functionals)
        self._forms = {name: Functional(f) for name, f in functionals.items() if isinstance(f, ufl.Form)}

    def after_step(self, run: Run) -> None:
        """Give the run the values for its record."""
        with stop_annotating():
            run.recorded = {name: self._value(name, run.stepper.u0) for name in self._functionals}

    def start(self, run: Run) -> None:
        """Give the run the names."""
        run.keep_records(self._functionals)

    def _value(self, name: str, u: fd.Function) -> float:
        value = self._forms[name]() if name in self._forms else self._functionals[name](u)
        return checks.number(f"record[{name!r}]", fd.assemble(value) if isinstance(value, ufl.Form) else value)
