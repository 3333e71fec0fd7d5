"""The progress bar, on standard error or in a notebook."""

import math
import sys
import time
import warnings
from typing import Any


class Progress:
    """The stage, the time that it may still take, and the best log likelihood so far.

    With `show=None` it appears only in a terminal or a notebook.
    """

    def __init__(self, show: bool | None) -> None:
        self.show = ("ipykernel" in sys.modules or sys.stderr.isatty()) if show is None else show
        self.bar: Any = None
        self.last_note, self.simulations, self.best = 0.0, 0, -math.inf

    def begin(self, label: str, total: int, unit: str, done: int = 0) -> None:
        self.close()
        if self.show:
            with warnings.catch_warnings(action="ignore"):  # tqdm falls back to text without ipywidgets, and says so
                from tqdm.auto import tqdm
            self.bar = tqdm(desc=label, total=total, initial=done, unit=unit, leave=False, postfix=self._notes())

    def reach(self, done: float) -> None:
        if self.bar is not None:
            self.bar.update(min(int(done), self.bar.total) - self.bar.n)

    def note(self, simulations: int = 0, best: float = -math.inf) -> None:
        self.simulations, self.best = max(self.simulations, simulations), max(self.best, float(best))
        if self.bar is not None and time.monotonic() - self.last_note > 0.2:
            self.last_note = time.monotonic()
            self.bar.set_postfix_str(self._notes())

    def _notes(self) -> str:
        notes = [f"best log likelihood {self.best:,.1f}"] * (self.best > -1e11)
        return ", ".join(notes + [f"{self.simulations:,} simulations"] * bool(self.simulations))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None
