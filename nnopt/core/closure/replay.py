"""Give each call of a step's closure the random numbers of the first, and leave other threads theirs.

The quick way is to set a generator back before each call. That is right only if the closure alone draws from it. So
when a generator has moved, one call is watched to see who draws. Meanwhile the closure draws from a private stream.
That call repeats the first, since other threads may be working for the closure, which shows as another loss.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from nnopt.core.closure.draws import can_watch, watch_draws
from nnopt.core.closure.global_state import on_exit
from nnopt.core.randomness import advanced, branched_states, generator_states, library_of, restore_generators
from nnopt.core.records import Record

States = dict[str, Any]

_CLOSURE, _OTHER_THREADS, _BOTH = "closure", "other threads", "both"
_WORKERS = "threads that work for the closure"


@dataclass
class Drawers(Record):
    """Who has been seen to draw. Finding out costs a call of the closure, which a resumed run must not repeat."""

    key = "drawers"

    of_library: dict[str, str] = field(default_factory=dict)


class _PrivateStream:
    """A context in which a library's generators have other states. They go on from where the last use left them.

    Attributes:
        start: the states that its first use had. Without any, it branches off the public stream.
    """

    def __init__(self, library: str, devices: Collection[torch.device], start: States | None) -> None:
        self._library, self._devices = library, devices
        self.start = self._private = start
        self._depth, self.was_used = 0, False
        self._public: States = {}
        self._public_at_first = self._states()

    def _states(self) -> States:
        return generator_states(self._devices, [self._library])

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self.was_used = True
            if self._private is None:
                self.start = self._private = branched_states(self._library, self._devices)
            self._public = self._states()
            restore_generators(self._private)

    def __exit__(self, *exception: object) -> None:
        if self._depth == 1:
            self._private = self._states()
            restore_generators(self._public)
        self._depth -= 1

    def close(self) -> None:
        if self._depth and self._public:  # a draw was interrupted
            restore_generators(self._public)

    @property
    def have_others_drawn(self) -> bool:
        return bool(advanced(self._public_at_first, self._states()))


class Replay:
    """The random numbers of one step. ``drawers`` is what earlier steps have seen, and gets what this one sees."""

    def __init__(self, devices: Collection[torch.device], drawers: dict[str, str]) -> None:
        self._devices, self.drawers = devices, drawers
        self._calls = 0
        self._before_first = generator_states(devices)
        self._starts: dict[str, States] = {}
        """For each library that must be replayed, the states from which the first call drew."""
        self._after_first: States = {}

    def end_first_call(self) -> bool:
        """Note which generators have moved. Returns whether it has yet to be seen who draws from one of them."""
        self._after_first = generator_states(self._devices)
        for library in self._moved() - {*self._starts}:
            self._starts[library] = _part(self._before_first, library)
        return not self._starts.keys() <= self.drawers.keys() and can_watch()

    def _moved(self) -> set[str]:
        return {*map(library_of, advanced(self._before_first, self._after_first))}

    def include_other_threads(self) -> None:
        """The loss depends on what they draw, so their numbers are replayed from now on."""
        for library in self._moved():
            if self.drawers.get(library) != _CLOSURE:
                self.drawers[library], self._starts[library] = _WORKERS, _part(self._before_first, library)

    def begin_call(self, is_repeat: bool) -> None:
        """Call it in the scope of one call of the closure. Only a repeat of the first finds out who draws."""
        self._calls += 1
        watched = [library for library, who in self.drawers.items() if who == _BOTH]
        for library in self._starts.keys() - watched:
            stays_unknown = library not in self.drawers and not is_repeat
            if self._is_closures_alone(library) or stays_unknown or not can_watch():
                restore_generators(self._starts[library])
            else:
                watched.append(library)
        if watched and can_watch():
            streams = {each: _PrivateStream(each, self._devices, self._starts.get(each)) for each in watched}
            on_exit(partial(self._end_watch, streams))
            watch_draws(streams)

    def _is_closures_alone(self, library: str) -> bool:
        """A call that is replayed ends where the first ended, unless another thread has begun to draw."""
        if self.drawers.get(library) != _CLOSURE:
            return self.drawers.get(library) == _WORKERS
        return self._calls == 2 or not advanced(generator_states(self._devices, [library]), self._after_first)

    def _end_watch(self, streams: dict[str, _PrivateStream]) -> None:
        for library, stream in streams.items():
            stream.close()
            if not stream.was_used or stream.start is None:
                self.drawers[library] = _OTHER_THREADS
                self._starts.pop(library, None)
            elif self.drawers.get(library) == _BOTH or stream.have_others_drawn:
                self.drawers[library], self._starts[library] = _BOTH, stream.start
            else:
                self.drawers[library] = _CLOSURE


def _part(states: States, library: str) -> States:
    return {name: state for name, state in states.items() if library_of(name) == library}
