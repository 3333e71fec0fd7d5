"""The built-in examples."""

from pathlib import Path

from jaxsmc.errors import InputError, quote, suggest

_FOLDER = Path(__file__).parent.parent / "example_files"


def example_files(name: str) -> dict[str, str]:
    """The text of model.toml and data.csv."""
    names = sorted(path.name for path in _FOLDER.iterdir())
    if name not in names:
        raise InputError(f"There is no example {quote(name)}.{suggest(name, names)} Choose from {', '.join(names)}.")
    return {file: (_FOLDER / name / file).read_text(encoding="utf-8") for file in ("model.toml", "data.csv")}
