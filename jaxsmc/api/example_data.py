"""Making an example's files."""

import tomllib
import warnings

import numpy as np

from jaxsmc.api.simulate import simulate
from jaxsmc.errors import InputError, JaxsmcWarning, quote, suggest
from jaxsmc.models.examples import EXAMPLES
from jaxsmc.models.model import Model
from jaxsmc.results.tables import as_csv

_SEED, _TRIES = 0, 16


def example_files(name: str) -> dict[str, str]:
    """The text of model.toml and data.csv. Simulated data are the first path from a fixed seed with no extinction."""
    if name not in EXAMPLES:
        raise InputError(
            f"There is no example {quote(name)}.{suggest(name, EXAMPLES)} Choose from {', '.join(EXAMPLES)}."
        )
    example = EXAMPLES[name]
    if example.data is not None:
        return {"model.toml": example.model, "data.csv": example.data}
    times = np.arange(example.last_time + 1.0)
    with warnings.catch_warnings(action="ignore", category=JaxsmcWarning):  # prey explode where predators die out
        paths = simulate(_SEED, Model(**tomllib.loads(example.model)), example.truth, times, _TRIES, max_events=100_000)
    chosen = next(
        path for path in range(_TRIES) if all(paths[species][path, -1] > 0 for species in example.must_survive)
    )
    rows = np.column_stack([times, *(paths[column][chosen] for column in example.columns)])
    return {"model.toml": example.model, "data.csv": as_csv(["time", *example.columns], rows.tolist())}
