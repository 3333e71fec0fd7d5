"""Many fits at once, sharing vmapped kernel calls.

Each fit is a coroutine that stops when it needs a kernel. Waiting calls of one program are stacked and run in the
background, while other fits do their host arithmetic. That is all in one thread, so nothing fights for the
interpreter lock.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from greenlet import getcurrent, greenlet

from jaxsmc.runtime.workers import Arrays, Program, Stack, Task, Workers

_CALLS_PER_DEVICE = 16
_FITS_PER_CALL = 2  # for each call that can run at once: enough that stacks of several programs fill
_MOST_OVERTAKINGS = 16  # stacks that may pass a call of a rarely used program


@dataclass
class _Request:
    """A stopped fit, and the digests that it waits for."""

    fit: greenlet
    count: int
    digests: dict[int, Arrays] = field(default_factory=dict)
    failure: BaseException | None = None


class _Call(NamedTuple):
    """A kernel call at which one fit waits."""

    request: _Request
    position: int
    task: Task


def _prepared(task: Task) -> Task:
    """With its arguments built at once, so that bad input fails its own fit and no other."""
    arguments = task.arguments()
    return task._replace(arguments=lambda: arguments)


class InterleavedWorkers(Workers):
    def __init__(self) -> None:
        super().__init__(alone=True)
        self.stack_size, self.width = _CALLS_PER_DEVICE * self.devices, 1
        # Small fits make small calls, and a stack takes the memory of all its calls. Other fits fill the cores.
        fewer = 2 if self.layout.on_cpu else _CALLS_PER_DEVICE
        self.layout = self.layout._replace(
            jobs=self.layout.jobs // fewer, table_floats=self.layout.table_floats // fewer, many_calls=False
        )
        self._scheduler = getcurrent()
        self._live: set[greenlet] = set()
        self._ready: deque[greenlet] = deque()
        self._waiting: dict[tuple[Program, Any], list[_Call]] = {}  # the longest unserved first
        self._running: dict[Stack, list[_Call]] = {}
        self._overtakings = 0

    def run_locally(self, program: Program, variant: Any, tasks: Sequence[Task]) -> list[Arrays]:
        digests: list[Arrays] = []
        # A round of stacks at a time, so that a hard data set cannot crowd out the others.
        for start in range(0, len(tasks), at_once := self.stack_size * self.threads):
            some = [_prepared(task) for task in tasks[start : start + at_once]]
            request = _Request(getcurrent(), len(some))
            self._waiting.setdefault((program, variant), []).extend(_Call(request, *pair) for pair in enumerate(some))
            self._scheduler.switch()
            if request.failure:
                raise request.failure
            digests += [request.digests[position] for position in range(len(some))]
        return digests

    def keep(self, arrays: Any) -> Any:
        return arrays

    def overlap(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Once there are too few fits left to fill the stacks, each is lent coroutines to help it."""
        fit, unclaimed = getcurrent(), deque(enumerate(items))
        results, failures = dict[int, Any](), dict[int, Exception]()
        working = 1 + max(0, min(len(items) - 1, self._room))

        def work() -> None:
            nonlocal working
            while unclaimed and not failures:
                position, item = unclaimed.popleft()
                try:
                    results[position] = function(item)
                except Exception as error:  # the fit raises it, once its helpers have stopped
                    failures[position] = error
            working -= 1
            if not working and getcurrent() is not fit:
                self._ready.append(fit)

        for _ in range(working - 1):
            self._start(work)
        work()
        if working:
            self._scheduler.switch()
        if failures:
            raise failures[min(failures)]
        return [results[position] for position in range(len(items))]

    def interleave(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call `function`, which may use these workers, on each item."""
        unstarted = iter(items)
        try:
            while True:
                for item in itertools.islice(unstarted, self._room):
                    self._start(functools.partial(function, item))
                if not self._live:
                    return
                while kind := self._due():
                    self._launch(kind)
                if self._ready:
                    (fit := self._ready.popleft()).switch()
                    if fit.dead:
                        self._live.remove(fit)
                else:
                    wait([stack.outputs for stack in self._running], return_when=FIRST_COMPLETED)
                self._collect()
        finally:
            for stack in self._running:
                stack.outputs.cancel()
            while self._live:
                self._live.pop().throw()

    @property
    def _room(self) -> int:
        return _FITS_PER_CALL * self.stack_size * self.threads - len(self._live)

    @property
    def _spare_cores(self) -> int:
        return self.threads - len(self._running) - bool(self._ready)

    def _start(self, work: Callable[[], None]) -> None:
        fit = greenlet(work, self._scheduler)
        self._live.add(fit)
        self._ready.append(fit)

    def _due(self) -> tuple[Program, Any] | None:
        """The program to launch. Stacks go out full unless a core would idle."""
        if self._spare_cores < -self.threads:
            return None
        idle = not self._ready and self._spare_cores > 0
        enough = 1 if idle or self._overtakings > _MOST_OVERTAKINGS else self.stack_size
        return next((kind for kind, calls in self._waiting.items() if len(calls) >= enough), None)

    def _launch(self, kind: tuple[Program, Any]) -> None:
        self._overtakings = 0 if kind == next(iter(self._waiting)) else self._overtakings + 1
        calls = self._waiting.pop(kind)
        count = min(self.stack_size, -(-len(calls) // (1 if self._ready else max(1, self._spare_cores))))
        calls, rest = calls[:count], calls[count:]
        if rest:
            self._waiting[kind] = rest
        self._running[Stack(*kind, [call.task for call in calls], self.stack_size)] = calls

    def _collect(self) -> None:
        for stack in [stack for stack in self._running if stack.outputs.done()]:
            calls, failure = self._running.pop(stack), stack.outputs.exception()
            for (request, position, _), digest in zip(calls, itertools.repeat({}) if failure else stack.digests()):
                request.digests[position], request.failure = digest, request.failure or failure
                if len(request.digests) == request.count:
                    self._ready.append(request.fit)
