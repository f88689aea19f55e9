"""A program that was written for an earlier release still finds each name, and can call it as it did."""

import ast
import inspect

import numpy as np
import pytest
from catalogue import Phases, ode
from firedrake import *
from support import *

import firedrake_dln
from firedrake_dln import AdaptiveStepper, AllenCahn, RemeshingStepper, RichardsonStepper, integrate

RELEASED = (ROOT / "tests" / "data" / "released_names.txt").read_text(encoding="utf-8").splitlines()[1:]
MISSING = object()


def takes_the_same_calls(function, arguments):
    """Tell whether the shortest call, the call by names and the call by positions all mean what they did."""
    old = ast.parse(f"def f({arguments.replace('=', '=0')}: pass").body[0].args
    positional, named = ([argument.arg for argument in kind] for kind in (old.args, old.kwonlyargs))
    required = positional[: len(positional) - len(old.defaults)]
    required += [name for name, default in zip(named, old.kw_defaults, strict=True) if default is None]
    signature = inspect.signature(function)
    signature = signature.replace(parameters=[p for p in signature.parameters.values() if p.name != "self"])
    try:
        signature.bind(**dict.fromkeys(required))
        signature.bind(**dict.fromkeys(positional + named))
        bound = signature.bind(*positional, **dict.fromkeys(named)).arguments
    except TypeError:
        return False
    return all(bound.get(name) == name for name in positional)


def test_each_released_name_takes_its_arguments():
    stepper, broken = Phases().stepper(SAVDLN()), []
    for line in RELEASED:
        name, _, arguments = line.partition("(")
        owner, _, member = name.partition(".")
        found = getattr(firedrake_dln, owner)
        if member:  # Some members of a stepper are set as it is built.
            found = getattr(found if hasattr(found, member) or owner != "DLNTimeStepper" else stepper, member, MISSING)
        if found is MISSING or (arguments and not takes_the_same_calls(found, arguments)):
            broken.append(line)
    assert broken == []
    assert not hasattr(Phases().stepper(DLN()), "r") and isinstance(stepper, SAVDLN().stepper_class)


def test_each_public_name_is_on_the_list():
    classes = [(name, getattr(firedrake_dln, name)) for name in firedrake_dln.__all__]
    offered = {
        f"{name}.{member}"
        for name, kind in classes
        for base in getattr(kind, "__mro__", ())
        for member in vars(base)
        if base.__module__.startswith("firedrake_dln") and not member.startswith("_")
    }
    assert {*firedrake_dln.__all__, *offered} - {line.partition("(")[0] for line in RELEASED} == set()


@pytest.mark.parametrize("wrapper", [AdaptiveStepper, RichardsonStepper, RemeshingStepper])
def test_wrapper_has_each_member_of_a_stepper_itself(wrapper):
    members = [line.partition("(")[0].partition(".")[2] for line in RELEASED if line.startswith("DLNTimeStepper.")]
    assert [member for member in members if not hasattr(wrapper, member)] == []


def test_estimates_of_an_attempt():
    stepper = ode(lambda t, y: t**2, 0.0, method=DLN(1))
    march(stepper, [0.1] * 4)
    attempt = stepper.attempt(0.1)
    assert stepper.local_error(attempt) == pytest.approx(-2 * 0.1**3 / 24)  # The midpoint rule on t³ / 3.
    assert stepper.blind_error(attempt) == pytest.approx(0, abs=1e-12) and stepper.relative_error(attempt) == 0
    assert stepper.sensitivity(attempt, np.ones(1)) == pytest.approx(1)
    assert stepper.curvature(attempt) == pytest.approx(0.1**2 / 8 * 2 * 0.4, rel=1e-6)


def test_stepper_that_is_built_and_adopted_by_hand():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 2)).assign(0.1)
        return TimeStepper(AllenCahn(u, Constant(0.1), Constant(0.0)).form, DLN(), *clock(0.05), u)

    stepper, mesh = RemeshingStepper(build, UnitIntervalMesh(4), remesher=lambda _: None), UnitIntervalMesh(6)
    built = stepper.built_on(mesh=mesh)
    assert isinstance(built, firedrake_dln.DLNTimeStepper) and stepper.mesh is not mesh
    stepper.adopt(stepper=built)
    integrate(stepper, 1.0)
    assert stepper.mesh is mesh and values(built.u0) == pytest.approx(1 / sqrt(1 + 99 * exp(-2)), rel=1e-3)
