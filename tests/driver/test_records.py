"""The user's functionals in the result, its file, its plot and the checkpoint."""

import csv

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def rising(mesh=None):
    u = Function(FunctionSpace(mesh or UnitIntervalMesh(4), "CG", 1))
    return TimeStepper((Dt(u) - 2) * TestFunction(u.function_space()) * dx, DLN(), *clock(), u)


def test_each_step_up_to_an_event_and_names_stay_text(tmp_path):
    stepper = rising()
    u, names = stepper.u0, ["mass", "=1+1", " -x", 'a,"b"', "$\\nothing$ µ"]
    record = dict.fromkeys(names, u * stepper.t * dx) | {"mass": lambda u: u * dx}
    result = integrate(stepper, 1.0, record=record, events=Event(u * dx, 0.5))
    assert result.records["mass"] == pytest.approx([0.2, 0.4, 0.5])
    assert result.records["=1+1"] == pytest.approx(2 * result.times**2)
    result.save_csv(tmp_path / "run.csv")
    assert "mass" in [axes.get_ylabel() for axes in result.plot(tmp_path / "run.png").axes]
    COMM_WORLD.barrier()
    header, *rows = csv.reader((tmp_path / "run.csv").read_text(encoding="utf-8").splitlines())
    assert header[-5:] == ["mass", "'=1+1", "' -x", *names[3:]] and float(rows[-1][-5]) == result.records["mass"][-1]


def test_resume_keeps_old_names_and_adds_new_ones(tmp_path):
    keywords, mass = {"checkpoint": tmp_path / "run.h5", "resume": True}, lambda u: u * dx
    integrate(rising(), 0.2, record={"kept": mass, "dropped": mass}, **keywords)
    records = integrate(rising(), 0.3, record={"kept": mass, "new": mass}, **keywords).records
    expected = [[0.2, 0.4, 0.6], [0.2, 0.4, np.nan], [np.nan, np.nan, 0.6]]
    assert np.allclose([records[name] for name in ("kept", "dropped", "new")], expected, equal_nan=True)


def test_bad_records():
    stepper = rising()
    u = stepper.u0
    for record in (
        [u * dx],
        {"a": u},
        {"a": TestFunction(stepper.V) * dx},
        {"time": u * dx},
        {1: u * dx},
        {"a": Dt(u) * dx},
    ):
        with pytest.raises((TypeError, ValueError), match="record"):
            integrate(stepper, 1.0, record=record)
    with pytest.raises(ValueError, match="callable"):
        integrate(RemeshingStepper(rising, UnitIntervalMesh(4), 1), 1.0, record={"a": u * dx})
    assert stepper.num_steps == 0
