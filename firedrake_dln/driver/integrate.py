"""The time loop that users would otherwise write."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from pyadjoint import annotate_tape

from ..adaptive.stepper import StepControlError
from ..numerics import checks
from ..solvers.assembly import value_of
from .checkpoint import check_writable
from .clock import rounding
from .files import on_first_rank
from .foreign import drivable
from .output import Output, Writer
from .progress import ProgressBar
from .result import Result
from .run import Run
from .schedule import Schedule
from .stops import Event, SteadyState

logger = logging.getLogger("firedrake_dln")
Callback = Callable[[Any], Any]


def integrate(
    stepper: Any,
    T: float,
    *,
    output: Writer | str | PathLike[str] | None = None,
    output_times: Iterable[float] | None = None,
    stop_times: Iterable[float] = (),
    callbacks: Callback | Iterable[Callback] = (),
    steady_state: float | None = None,
    events: Event | Iterable[Event] = (),
    progress: bool = False,
    record_energy: bool = True,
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
        The end time, on which the run lands.
    output : callable, or path that ends in ``.pvd``, optional
        ``output(t, u)``, or files for ParaView.
    output_times : iterable of float, optional
        When to give output, by interpolation. By default at the start and after each step.
    stop_times : iterable of float
        Times at which the data jump. The run lands on each, and restarts from it.
    callbacks : callable or iterable of callables
        ``callback(stepper)`` runs after each accepted step, and ends the run if it returns True on any rank.
    steady_state : float, optional
        End the run once ``‖Dt(u)‖`` is at most this and no stop time is ahead.
    events : Event or iterable of Event
        End the run at the first of these.
    progress : bool
        Whether to show a progress bar.
    record_energy : bool
        Whether to compute the discrete energy of each step.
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
    driven, T = drivable(stepper), checks.finite("T", T)
    comm = driven.layout.comm
    stops = checks.times("stop_times", stop_times)
    callbacks = _listed("callbacks", callbacks, callable)
    events = _listed("events", events, lambda event: isinstance(event, Event))
    is_steady = None if steady_state is None else SteadyState(steady_state)
    schedule = Schedule(checkpoint_interval, checkpoint_seconds)
    if output is None and output_times is not None:
        raise ValueError("output_times needs output: a callable output(t, u), or a path that ends in .pvd.")
    if checkpoint is None and (resume or checkpoint_interval is not None):
        raise ValueError("resume and checkpoint_interval need checkpoint, the path of the file.")
    if events and annotate_tape():
        raise NotImplementedError("firedrake.adjoint cannot tape events: their times would not follow the control.")
    path = None if checkpoint is None else Path(checkpoint)
    resumes = path is not None and resume and on_first_rank(comm, path.exists)
    deliver = None if output is None else Output(output, output_times, append=resumes)

    run = Run(driven, record_energy)
    if path is not None and resumes:
        run.load(path)
    elif run.clock.until(T) < -rounding(T, checks.positive("dt", value_of(driven.dt))):
        raise ValueError(f"T = {T:g} lies before t = {run.clock.time:g}. DLN steps forward only.")
    if path is not None:
        check_writable(path, comm)
    if deliver is not None:
        deliver.start(driven, resumed=resumes)
    stops = [stop for stop in stops if not run.has_reached(stop) and stop <= T + rounding(T, 0)]
    bar = ProgressBar(run.clock.time, T) if progress and comm.rank == 0 else None

    reason, event = None, None
    with nullcontext() if path is None else schedule.catching_signals():
        try:
            while reason is None and not run.has_reached(T):
                error = run.step_toward(min(stops[:1] + [T]), data_jump=bool(stops))
                for candidate in events:  # Each cuts the step back, so the last that does is the earliest.
                    if candidate(driven):
                        reason, event = "event", candidate
                run.note_step(error)
                if deliver is not None:
                    deliver(driven)
                if is_steady is not None and reason is None and not stops and is_steady(driven):
                    reason = "steady_state"
                step = driven.last_step
                if callbacks and driven.layout.anywhere(any([callback(stepper) for callback in callbacks])):  # noqa: C419
                    reason = reason or "callback"
                if stops and run.has_reached(stops[0]):
                    stops = [stop for stop in stops if not run.has_reached(stop)]
                    driven.restart()
                if bar is not None:
                    bar.update(run.clock.time, step, run.steps)
                if comm.rank == 0:
                    logger.debug("step %d: t = %.15g, dt = %g, error = %g", run.steps, run.clock.time, step, error)
                if path is not None and schedule.is_due(driven.layout, run.clock.time, step):
                    run.save(path)
                    schedule.note_written()
                reason = reason or ("interrupted" if schedule.interrupted else None)
        except StepControlError as failure:
            failure.result = run.result("failed")
            if path is not None:
                run.save(path)
            raise
        finally:
            if bar is not None:
                bar.update(run.clock.time, value_of(driven.dt), run.steps, last=True)
        if reason is None and abs(run.clock.until(T)) <= rounding(T, value_of(driven.dt)):
            run.clock.set(T)
        if path is not None:
            run.save(path)
    result = run.result(reason or "finished", event)
    if comm.rank == 0:
        level = logging.WARNING if reason == "interrupted" else logging.INFO
        logger.log(
            level, "%s at t = %g: %d steps, %d rejections", result.reason, result.t, run.steps, result.rejections
        )
    return result


def _listed(name: str, items: Any, fits: Callable[[Any], bool]) -> list[Any]:
    listed = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    for item in listed:
        if not fits(item):
            raise TypeError(f"{name} cannot hold a {type(item).__name__}. See the docstring of integrate.")
    return listed
