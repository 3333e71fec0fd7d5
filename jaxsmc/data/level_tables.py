"""Files of values by level, which have no time column."""

import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxsmc.data.cells import is_missing, is_number
from jaxsmc.data.grids import SUMMARY, Row, Sheet, grids_in
from jaxsmc.data.levels import as_level, level_position
from jaxsmc.errors import InputError

_HEADER_ROWS = 50
_PLACEHOLDER = re.compile(r"(?:[VX]|column_)?([0-9]+)")


def read_level_sheet(path: Path, names: Sequence[str], sizes: Sequence[int] = ()) -> Sheet:
    """`names` is the groups, and then any levels that are known. The grid that holds most of them is the table.

    A block of bare numbers with these `sizes` comes back with no headers.
    """
    known, found = tuple(names), []
    for key, rows in grids_in(path).items():
        rows = [(number, _trimmed(cells)) for number, cells in rows if not all(map(is_missing, cells))]
        if block := unlabelled(rows, known, sizes):
            return Sheet(str(path), [], block, key if len(key) == 1 else None)
        named = [[level_position(as_level(cell), known) for cell in cells] for _, cells in rows[:_HEADER_ROWS]]
        counts = [sum(cell is not None for cell in cells) for cells in named]
        width = statistics.mode([len(cells) for _, cells in rows] or [0])
        for first in [index for index, count in enumerate(counts) if count and len(rows[index][1]) >= width - 1][:1]:
            cells, above = rows[first][1], rows[first - 1][1] if first else []
            has_value = any(is_number(cell) and place is None for cell, place in zip(cells, named[first]))
            is_under_words = len(above) == max(len(cells), width) and not any(map(is_number, above))
            goes_on = any(place is not None for row in named[first + 1 : first + 2] for place in row[1:])
            # A row that names only its own levels lies under a header that names none, or under none at all.
            is_body = has_value or (
                is_under_words and named[first][0] is not None and (goes_on or any(map(is_number, cells)))
            )
            if first and (is_body or counts[first] == 1) and 0 not in named[first]:
                found.append((max(counts), width, key, rows[first - 1 :]))
            else:
                found.append((max(counts), width, key, [(0, [])] * (is_body and 0 not in named[first]) + rows[first:]))
    if not found:
        bare = f", or else give just {' × '.join(map(str, sizes))} numbers, with no word or gap among them" * (
            len(sizes) in (1, 2)
        )
        raise InputError(
            f"{path}: found no table that names {known[0]} or its levels. Add a header and a column{bare}."
        )
    _, width, key, (header, *rows) = max(found, key=lambda entry: entry[:2])
    while rows and _is_footer(rows[-1][1], width, known):
        rows.pop()
    return _sheet(str(path), header[1], rows, width, key if len(key) == 1 else None)


def unlabelled(rows: list[Row], known: Sequence[str], sizes: Sequence[int]) -> list[Row]:
    """The numbers, if there is one for each level or pair, and any labels only count them, as pandas' and R's do."""
    valued = [index for index, (_, cells) in enumerate(rows) if any(map(is_number, cells))]
    if len(sizes) not in (1, 2) or not valued:
        return []
    above, body = rows[: valued[0]], rows[valued[0] : valued[-1] + 1]
    while (indent := all(cells[:1] == [""] for _, cells in body)) and body[0][1]:
        body = [(number, cells[indent:]) for number, cells in body]
    for height, width in [sizes] if len(sizes) == 2 else [(sizes[0], 1), (1, sizes[0])]:
        header, block = above[-1][1] if above else [], body
        if len(block) == height + 1:
            header, block = block[0][1], block[1:]
        header = [cell for cell in header if cell != ""]
        is_counted = _only_count(header[-width:], known) and len(header) <= width + 1
        if not is_counted and (len(block) < len(body) or len(header) > 1):
            continue
        if is_counted and all(len(cells) == width + 1 for _, cells in block):
            if not _only_count([cells[0] for _, cells in block], known):
                continue
            block = [(number, cells[1:]) for number, cells in block]
        if len(block) == height and all(len(cells) == width and all(map(is_number, cells)) for _, cells in block):
            return block
    return []


def _only_count(labels: list[Any], known: Sequence[str]) -> bool:
    """As 0, 1, 2 and V1, V2, V3 do, unless they are the levels."""
    texts = list(map(as_level, labels))
    found = [_PLACEHOLDER.fullmatch(text) for text in texts]
    numbers = [int(match[1]) for match in found if match]
    is_a_run = numbers in (list(range(len(texts))), list(range(1, len(texts) + 1)))
    return bool(texts) and is_a_run and any(level_position(text, known) is None for text in texts)


def _is_footer(cells: list[Any], width: int, known: Sequence[str]) -> bool:
    first = str(cells[0])
    return first not in known and (bool(SUMMARY.fullmatch(first)) or (len(cells) == 1 < width and " " in first))


def _trimmed(cells: list[Any]) -> list[Any]:
    return cells[: max(index + 1 for index, cell in enumerate(cells) if cell != "")]


def _sheet(source: str, header: list[Any], rows: list[Row], width: int, delimiter: str | None) -> Sheet:
    headers = [""] * (width - len(header)) + [as_level(cell) for cell in header]  # R writes no corner
    for number, cells in rows:
        if len(cells) > len(headers):
            raise InputError(f"{source}, row {number}: it has {len(cells)} cells but the header has {len(headers)}.")
    padded = [(number, cells + [""] * (len(headers) - len(cells))) for number, cells in rows]
    kept = [index for index, name in enumerate(headers) if name or any(cells[index] != "" for _, cells in padded)]
    rows = [(number, [cells[index] for index in kept]) for number, cells in padded]
    return Sheet(source, [headers[index] or f"column {index + 1}" for index in kept], rows, delimiter)
