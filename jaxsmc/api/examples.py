"""The built-in examples."""

from pathlib import Path

from jaxsmc.errors import InputError, quote, suggest

_FOLDER = Path(__file__).parent.parent / "example_files"


def example_files(name: str) -> dict[str, str]:
    """The text of model.toml, data.csv, and any other files."""
    names = sorted(path.name for path in _FOLDER.iterdir())
    if name not in names:
        raise InputError(f"There is no example {quote(name)}.{suggest(name, names)} Choose from {', '.join(names)}.")
    return {path.name: path.read_text(encoding="utf-8") for path in sorted((_FOLDER / name).iterdir())}
