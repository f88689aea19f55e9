"""What the driver reads from the user's program."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from support import *

from firedrake_dln import *


def decay():
    return ode(lambda t, y: -y, 1.0, 0.05, VariableOrder())


@any_ranks
def test_value_of_an_event_may_hold_the_time():
    stepper, omega_constant = decay(), 0.567143
    result = integrate(stepper, 2.0, events=Event(stepper.u0 * dx, stepper.t))
    assert result.t == pytest.approx(omega_constant, rel=1e-3)


@any_ranks
def test_value_of_an_event_follows_its_constant():
    stepper, level = decay(), Constant(0.9)
    event = Event(stepper.u0 * dx, level)
    level.assign(0.5)
    assert integrate(stepper, 2.0, events=event).t == pytest.approx(np.log(2), rel=1e-3)


@any_ranks
def test_callback_that_returns_what_it_has_assigned_does_not_end_the_run():
    stepper, constant = decay(), Constant(1.0)
    callbacks = [lambda s: constant.assign(2.0), lambda s: Function(s.u0).assign(1.0)]
    assert integrate(stepper, 0.2, callbacks=callbacks).reason == "finished"


def test_resume_warns_if_it_undoes_an_edit_or_is_past_the_end(tmp_path):
    stepper, keywords = decay(), {"checkpoint": tmp_path / "run.h5", "resume": True}
    integrate(stepper, 0.2, **keywords)
    stepper.u0.assign(stepper.u0 + 1)
    with pytest.warns(RuntimeWarning, match="edit"):
        integrate(stepper, 0.4, **keywords)
    with pytest.warns(RuntimeWarning, match="past T"):
        integrate(stepper, 0.2, **keywords)
