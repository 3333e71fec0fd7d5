"""Many fits at once, sharing vmapped kernel calls.

Each fit is a coroutine that stops when it needs a kernel. Waiting calls of one program are stacked and run in the
background, while other fits do their host arithmetic. That is all in one thread, so nothing fights for the
interpreter lock.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from greenlet import getcurrent, greenlet

from jaxsmc.inference.workers import Arrays, Program, Stack, Task, Workers, kernel_threads
from jaxsmc.kernels.programs import Variant

_CALLS_PER_DEVICE = 8
_FITS_PER_CALL = 3  # for each call that can run at once: enough that stacks of several programs fill
_MOST_OVERTAKINGS = 16  # stacks that may pass a call of a rarely used program


@dataclass
class _Request:
    """A stopped fit, and the digests that it waits for."""

    fit: greenlet
    count: int
    digests: dict[int, Arrays] = field(default_factory=dict)


class _Call(NamedTuple):
    request: _Request
    position: int
    task: Task


class InterleavedWorkers(Workers):
    def __init__(self) -> None:
        super().__init__(alone=True)
        self.stack_size, self.width = _CALLS_PER_DEVICE * self.devices, 1
        # Small fits make small calls, and a stack takes the memory of all its calls.
        fewer = 2 if self.layout.on_cpu else _CALLS_PER_DEVICE
        self.layout = self.layout._replace(
            jobs=self.layout.jobs // fewer, table_floats=self.layout.table_floats // fewer
        )
        self._scheduler = getcurrent()
        self._ready: deque[greenlet] = deque()
        self._waiting: dict[tuple[Program, Variant], list[_Call]] = {}  # the longest unserved first
        self._running: dict[Future[Stack], list[_Call]] = {}
        self._overtakings = 0

    def run_locally(self, program: Program, variant: Variant, tasks: Sequence[Task]) -> list[Arrays]:
        digests: list[Arrays] = []
        # A round of stacks at a time, so that a hard data set cannot crowd out the others.
        for start in range(0, len(tasks), at_once := self.stack_size * self.threads):
            some = tasks[start : start + at_once]
            request = _Request(getcurrent(), len(some))
            self._waiting.setdefault((program, variant), []).extend(_Call(request, *one) for one in enumerate(some))
            self._scheduler.switch()
            digests += [request.digests[position] for position in range(len(some))]
        return digests

    def overlap(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The other fits give the overlap."""
        return [function(item) for item in items]

    def interleave(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call `function`, which may use these workers, on each item."""
        unstarted = (greenlet(functools.partial(function, item)) for item in items)
        live: set[greenlet] = set()
        try:
            while True:
                room = _FITS_PER_CALL * self.stack_size * (self.threads + 1) - len(live)
                for fit in itertools.islice(unstarted, room):
                    live.add(fit)
                    self._ready.append(fit)
                if not live:
                    return
                while kind := self._due():
                    self._launch(kind)
                if self._ready:
                    (fit := self._ready.popleft()).switch()
                    if fit.dead:
                        live.remove(fit)
                else:
                    wait(self._running, return_when=FIRST_COMPLETED)
                self._collect()
        finally:
            for future in self._running:
                future.cancel()
            for fit in live:
                fit.throw()

    def _due(self) -> tuple[Program, Variant] | None:
        """The program to launch. Stacks go out full unless a core would idle."""
        spare_cores = self.threads - len(self._running) - bool(self._ready)
        if spare_cores < -self.threads:
            return None
        enough = self.stack_size if spare_cores <= 0 else self.stack_size // 2 if self._ready else 1
        if self._overtakings > _MOST_OVERTAKINGS:
            enough = 1
        return next((kind for kind, calls in self._waiting.items() if len(calls) >= enough), None)

    def _launch(self, kind: tuple[Program, Variant]) -> None:
        self._overtakings = 0 if kind == next(iter(self._waiting)) else self._overtakings + 1
        calls = self._waiting.pop(kind)
        calls, rest = calls[: self.stack_size], calls[self.stack_size :]
        if rest:
            self._waiting[kind] = rest
        stack = Stack(*kind, [call.task for call in calls], self.stack_size)
        self._running[kernel_threads().submit(stack.run)] = calls

    def _collect(self) -> None:
        for future in [future for future in self._running if future.done()]:
            for (request, position, _), digest in zip(self._running.pop(future), future.result().digests()):
                request.digests[position] = digest
                if len(request.digests) == request.count:
                    self._ready.append(request.fit)
