"""The one rule for the event cap.

Under a vague prior a few hopeless paths would take nearly all the time. So unless the user fixed the cap, it is a
multiple of the longest path that matters. Whoever uses a cap asks `is_tight`, and then raises it or says so.
"""

from typing import Any

import numpy as np

from jaxsmc import limits

_MARGIN, _LEAST_MARGIN = 10, 4  # times the longest path that matters
_LOWEST = 20_000  # events; paths this short cost too little to be worth stopping


def event_cap(max_events: int | None, longest: float) -> int:
    """`longest` may be a guess. Where every path was stopped, it is the cap that stopped them."""
    return max_events or int(np.clip(_MARGIN * longest, _LOWEST, limits.DEFAULT_MAX_EVENTS))


def is_tight(cap: int, longest: Any) -> Any:
    """Whether the cap may be stopping paths that matter."""
    return _LEAST_MARGIN * longest > cap
