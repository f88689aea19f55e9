"""What a checkpoint keeps of the user's changes on an adaptive mesh, where loading builds the model anew."""

from __future__ import annotations

import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl

from .._dofs import flat
from ..remeshing.attachments import name_of
from ..remeshing.coefficients import Coefficients, description
from ..remeshing.discretization import Changes, Discretization
from ..remeshing.state_transfer import StateTransfer
from ..solvers.layout import Layout
from ..stepping.protocol import Datum, Stored
from . import storage


def described(changes: Changes) -> tuple[Stored, dict[str, fd.Function]]:
    """Return the entries of the header, and the Functions to store by name. All ranks get the same names."""
    changed = changes.coefficients.changed()
    header = {
        "coefficients": {n: _described(coefficient) for n, coefficient in changed.items()},
        "boundary_data": {n: [_number_in(data) for data in both] for n, both in changes.boundary_data().items()},
        "attachments": sorted(map(name_of, changes.attachments.changed())),
    }
    return header, {f"coefficient_{n}": c for n, c in changed.items() if isinstance(c, fd.Function)}


def take_up(path: Path, header: Stored, old: Discretization, new: Discretization) -> None:
    """Give a model that has just been built the stored changes, and those that the user has made to the present one.

    The user's count last if that model stands where the file does, and not at all if it has run to another place.
    """
    stepper, changes = old.stepper, old.changes
    has_stepped = stepper.last_attempt is not None
    stands_there = (float(stepper.t), stepper.num_steps) == (header["t"], header["state"]["statistics"][0])
    has_changes = stepper.layout.anywhere(
        bool(changes.coefficients.changed() or changes.boundary_data() or changes.attachments.changed())
    )
    if has_changes and not has_stepped:
        StateTransfer(old, new).carry_data()
    replaces = _load_coefficients(path, header, new.changes.coefficients) | _load_boundary_data(header, new.changes)
    if has_changes and has_stepped and stands_there:
        StateTransfer(old, new).carry_data()
    if stepper.layout.anywhere(replaces) or (has_changes and has_stepped and not stands_there):
        _warn(
            f"{path} has replaced a coefficient or boundary value that you had set. To change it for the resumed run, "
            "call load_checkpoint, set it, and integrate without resume."
        )
    lost = sorted(set(header.get("attachments", ())) - set(map(name_of, new.changes.attachments.changed())))
    unset = {int(n) for n, both in header.get("boundary_data", {}).items() if both[1] is None}
    lost += [f"the data of DirichletBC number {n}" for n in sorted(unset - new.changes.boundary_data().keys())]
    if lost:
        _warn(
            f"The run that wrote {path} had changed what a checkpoint cannot hold: {', '.join(lost)}. Set it as it was."
        )


def _load_coefficients(path: Path, header: Stored, coefficients: Coefficients) -> bool:
    """Tell whether that replaces a value of the user's."""
    users, replaces = coefficients.changed(), False
    for number, stored in header.get("coefficients", {}).items():
        coefficient, name = coefficients.like(int(number), stored["kind"]), f"coefficient_{number}"
        before = flat(coefficient)
        if isinstance(coefficient, fd.Constant):
            coefficient.assign(np.reshape(stored["values"], coefficient.ufl_shape))
        else:
            layout = Layout(coefficient.function_space())
            values = storage.load_fields(path, layout, [name], header["meshes"][:1] * len(layout.V), [])[0][name]
            if not np.allclose(storage.norms(layout, values), stored["norms"], rtol=1e-7, atol=0):
                raise ValueError(f"{name} has not its stored norm")
            layout.write(coefficient, values)
        replaces |= int(number) in users and not np.allclose(flat(coefficient), before, rtol=1e-7, atol=0)
    return replaces


def _load_boundary_data(header: Stored, changes: Changes) -> bool:
    """Tell whether that replaces a value of the user's."""
    users, replaces = changes.boundary_data(), False
    for key, (original, present) in header.get("boundary_data", {}).items():
        if present is not None and (number := int(key)) < len(changes.conditions):
            replaces |= number in users and _number_in(users[number].present) != present
            if original is not None:
                changes.conditions[number].set_value(original)
            changes.conditions[number].function_arg = present
    return replaces


def _described(coefficient: Datum) -> Stored:
    if isinstance(coefficient, fd.Constant):
        return {"kind": description(coefficient), "values": coefficient.values().tolist()}
    layout = Layout(coefficient.function_space())
    return {"kind": description(coefficient), "norms": storage.norms(layout, layout.read(coefficient))}


def _number_in(data: object) -> float | None:
    if isinstance(data, ufl.classes.Zero):
        return 0.0
    return float(data) if isinstance(data, int | float | ufl.classes.ScalarValue) else None


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
