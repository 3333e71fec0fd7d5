"""Many fits at once, sharing vmapped kernel calls.

Each fit is a coroutine that stops when it needs a kernel. Waiting calls of one program are stacked and run in the
background, while other fits do their host arithmetic. All of that is in one thread, so nothing fights for the
interpreter lock.
"""

import functools
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from greenlet import getcurrent, greenlet

from jaxsmc.inference.workers import Arrays, Program, Stack, Task, Workers, kernel_threads
from jaxsmc.kernels.programs import Variant

import os

_CALLS_PER_DEVICE = int(os.environ.get("CPD", 8))
_STACKS_OF_FITS = int(os.environ.get("SOF", 3))  # for each thread: one running, one ready to run and one filling
_SMALLER_CALLS = int(os.environ.get("SMC", 2))


@dataclass
class _Request:
    """A stopped fit, and the digests that it waits for."""

    fit: greenlet
    digests: dict[int, Arrays] = field(default_factory=dict)
    count: int = 0


_Call = tuple[_Request, int, Task]


class InterleavedWorkers(Workers):
    def __init__(self) -> None:
        super().__init__(alone=True)
        self.size, self.width = _CALLS_PER_DEVICE * self.devices, 1
        # A stack takes the memory of all its calls.
        self.layout = self.layout._replace(jobs=self.layout.jobs // _SMALLER_CALLS)
        self._scheduler = getcurrent()
        self._ready: deque[greenlet] = deque()
        self._waiting: defaultdict[tuple[Program, Variant], list[_Call]] = defaultdict(list)
        self._running: dict[Future[Stack], list[_Call]] = {}
        self._stacks, self._last_served = itertools.count(1), defaultdict[tuple[Program, Variant], int](int)

    def run_locally(self, program: Program, variant: Variant, tasks: Sequence[Task]) -> list[Arrays]:
        digests: list[Arrays] = []
        # A round of stacks at a time, so that a hard data set cannot crowd out the others.
        for start in range(0, len(tasks), at_once := self.size * self.threads):
            some = tasks[start : start + at_once]
            request = _Request(getcurrent(), count=len(some))
            self._waiting[program, variant] += [(request, index, task) for index, task in enumerate(some)]
            self._scheduler.switch()
            digests += [request.digests[index] for index in range(len(some))]
        return digests

    def interleave(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call `function` on each item. Those calls may use these workers."""
        unstarted = (greenlet(functools.partial(function, item)) for item in items)
        self._ready.extend(itertools.islice(unstarted, _STACKS_OF_FITS * self.size * (self.threads + 1)))
        live = set(self._ready)
        try:
            while live:
                self._launch()
                if self._ready:
                    fit = self._ready.popleft()
                    fit.switch()
                    if fit.dead:
                        live.remove(fit)
                        for fresh in itertools.islice(unstarted, 1):
                            live.add(fresh)
                            self._ready.append(fresh)
                else:
                    wait(self._running, return_when=FIRST_COMPLETED)
                self._collect()
        finally:
            for future in self._running:
                future.cancel()
            for fit in live:
                fit.throw()

    def _launch(self) -> None:
        """Start the full stacks, and others only if a core would idle."""
        while self._waiting:
            kind = max(self._waiting, key=lambda kind: len(self._waiting[kind]))
            if len(self._running) >= self.threads + int(os.environ.get("EXTRA", 9)) - bool(self._ready):
                return
            if len(self._waiting[kind]) < self.size and (self._ready or len(self._running) >= self.threads):
                return
            calls, self._waiting[kind] = self._waiting[kind][: self.size], self._waiting[kind][self.size :]
            if not self._waiting[kind]:
                del self._waiting[kind]
            stack = Stack(*kind, [task for _, _, task in calls], self.size)
            self._running[kernel_threads().submit(stack.run)] = calls

    def _collect(self) -> None:
        for future in [future for future in self._running if future.done()]:
            for (request, index, _), digest in zip(self._running.pop(future), future.result().digests()):
                request.digests[index] = digest
                if len(request.digests) == request.count:
                    self._ready.append(request.fit)
