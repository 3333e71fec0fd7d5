"""Opening a saved run."""

import os
from pathlib import Path
from typing import Any

from jaxsmc.api.maximise import Maximum
from jaxsmc.api.posterior import load_posterior
from jaxsmc.models.model import Model
from jaxsmc.results import storage


def load(directory: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Open a saved run, from this version or any earlier one.

    Args:
        directory: The folder that `save` or `out` wrote.
        model: The model again, if it holds Python functions or custom distributions, which are not stored. It may
            differ from the one that was fitted in [derived], so long as the likelihood is the same.

    Returns:
        A `Posterior` or a `Maximum`.

    Raises:
        InputError: If the folder holds no run, the run is damaged, or `model` is not the one that was fitted.

    Examples:
        >>> posterior.save("kept")
        >>> jaxsmc.load("kept").mean == posterior.mean
        True
    """
    path = Path(directory) if Path(directory).is_file() else Path(directory) / storage.MAXIMUM_FILE
    if path.name == storage.MAXIMUM_FILE and path.exists():
        return Maximum(**vars(storage.load_maximum(path, model)))
    return load_posterior(directory, model)
