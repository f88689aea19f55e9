"""Output at given times, by interpolation, so that it does not change the steps."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
from mpi4py import MPI
from pyadjoint import annotate_tape

from .._dofs import value_of
from ..numerics import checks
from ..solvers.layout import Space, is_real
from ..stepping.protocol import Stepper
from .clock import rounding
from .files import on_first_rank
from .observer import Observer
from .run import Run

Writer = Callable[[float, fd.Function], object]


class Output:
    """Delivers the solution once at each of some times.

    Call `start` before the first step. After each step, once ``t`` has moved, call the object with the stepper.

    Parameters
    ----------
    write : callable, or path that ends in ``.pvd``
        A callable gets the time and a Function, which the next output overwrites. A path gets files for ParaView.
    times : iterable of float, optional
        Those before the run's start are passed over. By default every call delivers.
    append : bool
        Whether an existing ``.pvd`` file goes on after its last time, in place of being overwritten.
    """

    def __init__(
        self, write: Writer | str | PathLike[str], times: Iterable[float] | None = None, *, append: bool = False
    ) -> None:
        self._write = write if callable(write) else _ParaView(write, append)
        self._pending = None if times is None else deque(checks.times("output_times", times))
        self._function: fd.Function | None = None

    def __call__(self, stepper: Stepper) -> None:
        """Deliver what is due."""
        self._deliver(stepper, self._due(stepper))

    def start(self, stepper: Stepper, *, resumed: bool = False) -> None:
        """Drop the times before ``t``. Deliver one at ``t``, unless the run that wrote a checkpoint has done so."""
        if isinstance(self._write, _ParaView):
            self._write.prepare(stepper.u0.comm)
        now = value_of(stepper.t)
        due = [time for time in self._due(stepper) if time >= now - rounding(now, 0)]
        self._deliver(stepper, [] if resumed else due)

    def _deliver(self, stepper: Stepper, times: list[float]) -> None:
        now = value_of(stepper.t)
        for time in times:
            if self._function is None or self._function.function_space() != stepper.layout.V:
                self._function = _named_like(stepper.u0 if self._function is None else self._function, stepper.layout.V)
            if time < now - rounding(now, 0):
                stepper.interpolate(max(time, now - stepper.last_step), self._function)
            elif annotate_tape():
                self._function.assign(stepper.u0)
            else:
                stepper.layout.write(self._function, stepper.layout.read(stepper.u0))
            self._write(time, self._function)

    def _due(self, stepper: Stepper) -> list[float]:
        now = value_of(stepper.t)
        if self._pending is None:
            return [now]
        slack, due = rounding(now, stepper.last_step), []
        while self._pending and self._pending[0] <= now + slack:
            due.append(self._pending.popleft())
        return [time for time in due if time >= now - stepper.last_step - slack]


class Deliveries(Observer):
    """Lets an `Output` observe a run."""

    def __init__(self, output: Output, resumed: bool) -> None:
        self._output, self._resumed = output, resumed

    def start(self, run: Run) -> None:
        """Deliver the start value, if that is due."""
        self._output.start(run.stepper, resumed=self._resumed)

    def after_step(self, run: Run) -> None:
        """Deliver what is due."""
        self._output(run.stepper)


def _named_like(u: fd.Function, V: Space) -> fd.Function:
    """Return a new Function with the names of ``u``. They must stay the same from mesh to mesh."""
    copy = fd.Function(V, name=u.name())
    for part, original in zip(copy.subfunctions, u.subfunctions, strict=True):
        part.rename(original.name())
    return copy


class _ParaView:
    """Opens its file at the first output, so that a run that fails to start overwrites nothing."""

    def __init__(self, path: str | PathLike[str], append: bool) -> None:
        if not isinstance(path, str | PathLike) or Path(path).suffix != ".pvd":
            raise ValueError(f"output must be a callable write(t, u), or a path that ends in .pvd, not {path!r}.")
        self._path, self._append = Path(path), append
        self._files: dict[int, fd.VTKFile] = {}
        self._written: list[float] | None = None
        if fd.COMM_WORLD.size == 1:  # Else it is not known yet which ranks take part.
            self.prepare(fd.COMM_WORLD)

    def prepare(self, comm: MPI.Intracomm) -> list[float]:
        """Return the times that the file holds. One rank reads it, since that one may be appending already."""
        if self._written is None:
            self._written = on_first_rank(
                comm, lambda: _times_in(self._path) if self._append and self._path.exists() else []
            )
        return self._written

    def __call__(self, time: float, u: fd.Function) -> None:
        written, fields = self.prepare(u.comm), defaultdict(list)
        if written and time <= written[-1]:
            return
        for part in u.subfunctions:
            if not is_real(part.function_space()):
                fields[part.function_space().mesh()].append(part)
        for n, parts in enumerate(fields.values()):  # A file holds one mesh at a time.
            if n not in self._files:
                path = self._path.with_stem(f"{self._path.stem}_mesh{n}") if n else self._path
                self._files[n] = fd.VTKFile(str(path), mode="a" if written else "w", comm=u.comm, adaptive=True)
            self._files[n].write(*parts, time=time)


def _times_in(path: Path) -> list[float]:
    """Return the times in a ``.pvd`` file. ``VTKFile`` appends over its last bytes, so those must be its own."""
    content = path.read_bytes()
    with suppress(ElementTree.ParseError, KeyError, ValueError):
        if content.endswith(b"</Collection>\n</VTKFile>\n"):
            return [float(entry.attrib["timestep"]) for entry in ElementTree.fromstring(content).iter("DataSet")]
    raise ValueError(
        f"{path} was cut short or saved by another program, so it cannot go on. Choose another output path."
    )
