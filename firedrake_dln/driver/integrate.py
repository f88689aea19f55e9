"""The time loop that users would otherwise write."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pyadjoint import annotate_tape

from .._dofs import set_constant, value_of
from ..adaptive.control import StepControlError
from ..grains.grains import Grains
from ..numerics import checks
from ..numerics.history import Array
from ..stepping.base import BaseStepper, core_of, has_noise
from ..stepping.protocol import Stepper
from .checkpoint import check_writable, read
from .clock import rounding
from .files import on_first_rank
from .law import LawCheck, RiseCheck
from .observer import Callback, Callbacks, GrainTracking, Observer, Recording, Review
from .output import Deliveries, Output, Writer
from .progress import Progress
from .records import Recorded, Records
from .result import Result
from .run import Run
from .schedule import Checkpoints
from .steady import Steadiness
from .stops import Event, Events, StopTimes


def integrate(
    stepper: object,
    T: float,
    *,
    output: Writer | str | PathLike[str] | None = None,
    output_times: Iterable[float] | None = None,
    stop_times: Iterable[float] = (),
    callbacks: Callback | Iterable[Callback] = (),
    steady_state: float | None = None,
    events: Event | Iterable[Event] = (),
    progress: bool = False,
    record: Mapping[str, Recorded] | None = None,
    record_energy: bool = True,
    check_energy: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_interval: float | None = None,
    checkpoint_seconds: float = 600.0,
    resume: bool = False,
) -> Result:
    """Step until ``t`` is ``T``, moving ``t`` on the way.

    Parameters
    ----------
    stepper
        Ours or Irksome's, with fixed steps or adaptive.
    T : float
        The end time, on which the run lands. It may be ``math.inf`` if something else ends the run.
    output : callable, or path that ends in ``.pvd``, optional
        ``output(t, u)``, or files for ParaView.
    output_times : iterable of float, optional
        When to give output: by interpolation, or with `WhiteNoise` by ending a step there.
        By default at the start and after each step.
    stop_times : iterable of float
        Times at which the data jump. The run lands on each, and restarts from it.
    callbacks : callable or iterable of callables
        ``callback(stepper)`` runs after each accepted step, and ends the run if it returns True on any rank.
    steady_state : float, optional
        End the run once ``‖Dt(u)‖`` is at most this, the state stays, and no stop time is ahead. See `SteadyState`.
    events : Event or iterable of Event
        End the run at the first of these.
    progress : bool
        Whether to show a progress bar.
    record : dict, optional
        Functionals by name, to be kept for every step in ``Result.records``. Each is a form, or a callable that takes
        the solution and gives a form or a float.
    record_energy : bool
        Whether to compute the discrete energy of each step.
    check_energy : bool
        Whether to compare each step's change of energy with the scheme's law, and warn of a gap with its likely cause.
        The solves are then tight, so the run is slower.
    checkpoint : path, optional
        Written at the intervals below, at the end, and on SIGTERM, SIGUSR1 or Ctrl-C, which then end the run.
    checkpoint_interval, checkpoint_seconds : float
        The intervals, in the equation's time and by the wall clock.
    resume : bool
        Whether to go on from ``checkpoint``, if it exists. The result then covers the whole run.

    Returns
    -------
    Result
        Why the run ended, and the record of each step.

    Raises
    ------
    StepControlError
        If no step meets the tolerance. Its ``result`` holds the run so far.
    """
    is_endless = checks.number("T", T) == math.inf
    if is_endless and steady_state is None and not events and not callbacks:
        raise ValueError("T must be finite, unless steady_state, events or callbacks can end the run.")
    run = Run(stepper, math.inf if is_endless else checks.finite("T", T), record_energy)
    interval = math.inf if checkpoint_interval is None else checks.positive("checkpoint_interval", checkpoint_interval)
    seconds = checks.positive("checkpoint_seconds", checkpoint_seconds, allow_infinite=True)
    if output is None and output_times is not None:
        raise ValueError("output_times needs output: a callable output(t, u), or a path that ends in .pvd.")
    if checkpoint is None and (resume or checkpoint_interval is not None):
        raise ValueError("resume and checkpoint_interval need checkpoint, the path of the file.")
    path = None if checkpoint is None else Path(checkpoint)
    resumes = path is not None and resume and on_first_rank(run.stepper.layout.comm, path.exists)
    if output_times is not None and has_noise(stepper):  # An interpolant would lack a part of the variance.
        output_times = checks.times("output_times", output_times)
        run.landings = list(output_times)
    called = _listed("callbacks", callbacks, callable)
    observers = [
        LawCheck(run) if check_energy else None,
        Events(_listed("events", events, lambda event: isinstance(event, Event))),
        Review(),
        GrainTracking([callback for callback in called if isinstance(callback, Grains)], stepper),
        None if record is None else Records(record, run),
        Recording(),
        None if check_energy else RiseCheck(),
        None if output is None else Deliveries(Output(output, output_times, append=resumes), resumes),
        None if steady_state is None else Steadiness(steady_state),
        Callbacks([callback for callback in called if not isinstance(callback, Grains)], stepper),
        StopTimes(checks.times("stop_times", stop_times)),
        Progress() if progress else None,
        None if path is None else Checkpoints(path, interval, seconds),
    ]

    if resumes and annotate_tape():
        raise NotImplementedError(
            "firedrake.adjoint cannot tape a resumed run, whose earlier steps would be missing from the gradient. "
            "Start afresh, or call load_checkpoint before the taping begins."
        )
    if path is not None and resumes:
        _resume(run, path)
    elif run.clock.until(run.end) < -rounding(run.end, checks.positive("dt", value_of(run.stepper.dt))):
        raise ValueError(f"T = {run.end:g} lies before t = {run.clock.time:g}. DLN steps forward only.")
    if path is not None:
        check_writable(path, run.stepper)
    return _observed(run, [observer for observer in observers if observer is not None])


def _resume(run: Run, path: Path) -> None:
    stepper = run.stepper
    time, norms, has_stepped = run.clock.time, _norms(stepper), bool(stepper.solver_stats()[0])
    asked = value_of(stepper.dt)
    restarts = isinstance(stepper, BaseStepper) and core_of(stepper).integrator.state.has_restarted
    run.resume(*read(path, stepper))
    if restarts:  # The user has called it for data that have changed since the file was written.
        stepper.restart()
    if stepper.longest_step is None:
        _choose_fixed_step(run, path, asked)
    if has_stepped and run.clock.time == time and not np.allclose(norms, _norms(stepper), rtol=1e-11, atol=0):
        message = f"Resuming from {path} has undone your edit of u. Pass resume=True only to the first call."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if run.clock.until(run.end) < -rounding(run.end, value_of(stepper.dt)):
        message = f"{path} is at t = {run.clock.time:g}, past T = {run.end:g}, and u now holds that later state."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _norms(stepper: Stepper) -> Array:
    """Return the norms of the positive and the negative part of each field, which no new partition changes."""
    values = stepper.layout.read(stepper.u0)
    return stepper.layout.norms(values.clip(min=0), values.clip(max=0))


def _choose_fixed_step(run: Run, path: Path, asked: float) -> None:
    """Take the program's step if the stored run has kept to another. One that has changed its own goes on with that."""
    stored = value_of(run.stepper.dt)
    if math.isclose(asked, stored, rel_tol=1e-12) or asked == run.first_dt:
        return
    if stored == run.first_dt:
        set_constant(run.stepper.dt, asked)
        run.first_dt = asked
    else:
        warnings.warn(
            f"The run goes on with the step of {path}, {stored:g}, and not with your dt = {asked:g}. To change it, "
            "call load_checkpoint, assign dt, and integrate without resume.",
            RuntimeWarning,
            stacklevel=4,
        )


def _observed(run: Run, observers: list[Observer]) -> Result:
    with ExitStack() as stack:
        for observer in observers:
            observer.start(run)
            stack.callback(observer.finish, run)
        try:
            while run.goes_on():
                run.advance()
                for observer in observers:
                    observer.after_step(run)
        except StepControlError as failure:
            run.stop("failed")
            failure.result = run.result()
            raise
    return run.result()


def _listed(name: str, items: object, fits: Callable[[object], bool]) -> list[Any]:
    listed = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    for item in listed:
        if not fits(item):
            raise TypeError(f"{name} cannot hold a {type(item).__name__}. See the docstring of integrate.")
    return listed
