"""All that decides the next step. A state never changes: a step makes a new one, so nothing needs undoing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

from ..numerics.history import Array, History

T = TypeVar("T")


def time_slack(time: float, step: float) -> float:
    """Return how far two times may be apart, after steps of this size, and still count as the same."""
    return 1e-6 * step + 4 * math.ulp(time)


class Slot(Generic[T]):
    """The key under which step control or a wrapper keeps its part of a `State`, and that part in a new run."""

    def __init__(self, initial: T) -> None:
        self.initial = initial


#: What `Grains` has found last, in types that JSON can hold. A checkpoint and a new mesh keep it.
GRAIN_MARKERS: Slot[dict[str, Any] | None] = Slot(None)


@dataclass(frozen=True, eq=False)
class State:
    """A run between two steps."""

    history: History
    #: When the last step began and ended, its size, and the steps so far. A restart sets the size to zero.
    step_start: float = math.nan
    time: float = math.nan
    last_step: float = 0.0
    steps: int = 0
    #: The error that the last solve could leave in each field, in the Euclidean norm. None stands for a tight one.
    accuracy: Array | None = None
    #: The last step was a rounding error; it was a start.
    after_sliver: bool = False
    follows_start: bool = False
    #: The next step starts from whatever ``u0`` then holds: before the first, after an edit and after a restart.
    is_given: bool = True
    #: A level with the last boundary data imposed. None says that the data may have jumped.
    imposed: Array | None = None
    #: The newest level has been carried across a jump of the data under ``Dt``; it needs damping.
    has_jumped: bool = False
    is_rough: bool = False
    #: What stands for ``u0`` on the tape, if the last step was taped.
    version: object = None
    #: The keys are weak, so a part goes with its owner.
    parts: Mapping[object, object] = field(default_factory=dict)

    def part(self, slot: Slot[T]) -> T:
        """Return what a slot holds."""
        return cast(T, self.parts.get(slot, slot.initial))

    def with_part(self, slot: Slot[T], part: T) -> State:
        """Return the state with something else in a slot."""
        parts = WeakKeyDictionary(self.parts)
        parts[slot] = part
        return replace(self, parts=parts)

    @property
    def has_restarted(self) -> bool:
        """Whether `restarted` has made it."""
        return self.is_given and self.imposed is None

    def restarted(self) -> State:
        """Return the state from which the method starts afresh, as after a jump in the data."""
        return replace(self, is_given=True, last_step=0.0, imposed=None, follows_start=False)

    def slip(self, time: float) -> float:
        """Return how far a time is from the end of the last step, if that is more than rounding."""
        slip = time - self.time
        is_off = abs(slip) > time_slack(self.time, self.last_step)
        return slip if is_off and not self.is_given else 0.0


@dataclass(frozen=True, eq=False)
class Attempt:
    """Steps that have been solved from the state ``origin`` at ``time``, but not accepted."""

    origin: State
    time: float
    steps: tuple[float, ...]
    history: History
    #: The step was a rounding error, and was taken without a solve.
    is_sliver: bool = False
    #: It had no history to go on from, as after an edit of ``u`` or a call of ``restart``.
    is_imposed: bool = False
    accuracy: Array | None = None

    @property
    def start(self) -> History:
        """The levels that it has gone on from."""
        return self.origin.history

    @property
    def end_time(self) -> float:
        """The time of its result."""
        return self.time + sum(self.steps)
