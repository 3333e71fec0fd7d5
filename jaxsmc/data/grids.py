"""From a file to a grid of cells, and from a grid to its header and body."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxsmc import limits
from jaxsmc.data.cells import clean, is_missing, is_number
from jaxsmc.data.dates import to_date
from jaxsmc.data.table import fold
from jaxsmc.errors import InputError, quote
from jaxsmc.text_files import decode, read_bytes

TIME_NAMES = ("time", "t", "day", "date", "week", "year")
_TIME_HEADER = re.compile(
    r"(?:t|(?:time|day|date|week|year|month|hour|minute)s?|datetime|timestamp)(?:_*[(\[].*[)\]])?|time_\w{1,8}"
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?]|#{3,}(?=[,;\t]|$))")
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_SEARCH_ROWS = 1000

Row = tuple[int, list[Any]]  # the row's number in its source, and its cells


@dataclass
class Sheet:
    """A header and the rows under it, all of one width."""

    source: str
    headers: list[str]
    rows: list[Row]
    delimiter: str | None = None
    notices: tuple[str, ...] = ()

    def column(self, header: str) -> list[Any]:
        index = self.headers.index(header)
        return [cells[index] for _, cells in self.rows]


def time_headers(headers: list[Any], time: str | None) -> list[str]:
    texts = [header for header in headers if isinstance(header, str)]
    if time is not None:
        return [header for header in texts if header == time] or [
            header for header in texts if fold(header) == fold(time)
        ]
    return [header for header in texts if _TIME_HEADER.fullmatch(fold(header))]


def no_time_column(source: str, time: str | None) -> InputError:
    wanted = f"a column called {quote(time)}" if time else f"a time column ({', '.join(TIME_NAMES)})"
    return InputError(
        f"{source}: found no header row with {wanted} and a column of counts. Add a header, name the time column "
        "with --time (time=), or give the separator with --delimiter (delimiter=)."
    )


def read_sheet(path: Path, time: str | None, delimiter: str | None, encoding: str | None, sheet: str | None) -> Sheet:
    content = read_bytes(path, limits.MAX_TABLE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, str(path), time, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old .xls workbook, or one with a password. Save it as xlsx or CSV.")
    return read_text(decode(content, path, encoding), str(path), time, delimiter)


def read_text(text: str, source: str, time: str | None, delimiter: str | None) -> Sheet:
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        delimiter, lines[0] = delimiter or hint[1], ""
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {quote(delimiter)}.")
    found = []
    for mark in (delimiter,) if delimiter else _DELIMITERS:
        header = _header_index([_split_line(line, mark) for line in lines[:_HEADER_SEARCH_ROWS]], time)
        if header is not None:
            found.append((header, mark))
    if not found:
        raise no_time_column(source, time)
    # A title may look like a header under another separator, but the real header comes last.
    header, mark = max(found, key=lambda option: option[0])
    body = ["" if _is_comment(line) else line for line in lines[header + 1 :]]
    rows = _split_body(body, mark, header + 2, source)
    return _tidy(source, _split_line(lines[header], mark), rows, mark)


def _is_comment(line: str) -> bool:
    text = line.lstrip(' "')
    return text.startswith(("#", "//", "%")) and not _SPREADSHEET_ERROR.match(text)


def _split_line(line: str, mark: str) -> list[Any]:
    """One line alone, so that a stray quote in a title cannot swallow the header."""
    commented = _is_comment(line)
    line = line.lstrip(" #/%") if commented else line
    line = line.strip().expandtabs() if mark == " " else line
    try:
        cells = [clean(cell) for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
    except csv.Error:
        return []
    # NumPy writes its header as a comment; any other comment is not a row.
    return [] if commented and any(map(is_number, cells)) else cells


def _split_body(lines: list[str], mark: str, first_number: int, source: str) -> list[Row]:
    import pandas as pd

    if mark == " ":
        lines = [" ".join(line.split()) for line in lines]
    width = 1 + max((line.count(mark) for line in lines), default=0)
    if width > limits.MAX_TABLE_COLUMNS or width * len(lines) > limits.MAX_TABLE_BYTES:
        raise InputError(
            f"{source}: the table is too large; the limits are {limits.MAX_TABLE_COLUMNS:,} columns and "
            f"{limits.MAX_TABLE_BYTES:,} cells."
        )
    # The first line fixes the width, which pandas would otherwise take from the first row of data.
    text = "\n".join([mark.join("-" * width), *lines])
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=mark,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise InputError(
            f"{source}: cannot split the rows ({str(error).strip()}). Look for an unmatched quote."
        ) from None
    rows, number = [], first_number
    for cells in frame.to_numpy().tolist()[1:]:
        rows.append((number, [clean(cell) for cell in cells]))
        number += 1 + sum(str(cell).count("\n") for cell in cells)
    return rows


def _is_time(cell: Any) -> bool:
    return is_number(cell) or any(to_date(cell, order) for order in (True, False))


def _header_index(rows: list[list[Any]], time: str | None) -> int | None:
    """The last row that names a time column before any row of values under it."""
    header = None
    for index, cells in enumerate(rows):
        filled = [cell for cell in cells if cell != ""]
        if header is not None and len(filled) > 1 and any(map(is_number, filled)) and any(map(_is_time, filled)):
            column = rows[header].index(time_headers(rows[header], time)[0])
            if column < len(cells) and _is_time(cells[column]):
                break
        if len(filled) > 1 and time_headers(filled, time) and not all(_is_time(cell) for cell in filled[1:]):
            units_row = header == index - 1 and _looks_like_units(rows[index - 1], cells, time)
            header = header if units_row else index
    return header


def _looks_like_units(above: list[Any], cells: list[Any], time: str | None) -> bool:
    """As in `time, S, I` over `days, people, people`."""
    first = time_headers(above, time)[0]
    under = time_headers(cells, time)[0]
    return len(above) == len(cells) and fold(first) in ("time", "t") and fold(under) not in ("time", "t")


def _read_workbook(content: bytes, source: str, time: str | None, name: str | None) -> Sheet:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 10 * limits.MAX_TABLE_BYTES
        ):
            raise InputError(
                f"{source}: the workbook unpacks to more than {limits.MAX_TABLE_BYTES // 100_000} MB, which is the "
                "limit."
            )
        with warnings.catch_warnings(action="ignore"):
            # pandas would turn error cells and formulas that were never calculated into missing values.
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
            ]
            grids = {page.title: _cells_of(page, books[1][page.title]) for page in books[0].worksheets}
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail in any of several libraries
        raise InputError(
            f"{source}: cannot read the workbook ({quote(error)}). Save it again as xlsx or CSV."
        ) from None
    if name is not None and name not in grids:
        raise InputError(f"{source}: there is no sheet {quote(name)}. The sheets are {', '.join(grids)}.")
    headers = {
        title: _header_index(grid[:_HEADER_SEARCH_ROWS], time) for title, grid in grids.items() if name in (None, title)
    }
    tables = {title: index for title, index in headers.items() if index is not None}
    if not tables:
        raise no_time_column(source, time)
    if len(tables) > 1:
        raise InputError(
            f"{source}: the sheets {', '.join(tables)} each hold a table. Choose one with --sheet (sheet=)."
        )
    ((title, index),) = tables.items()
    numbered = list(enumerate(grids[title], start=1))[index + 1 :]
    rows = [
        (number, cells)
        for number, cells in numbered
        if not (cells and isinstance(cells[0], str) and _is_comment(cells[0]))
    ]
    return _tidy(source, grids[title][index], rows, None)


def _cells_of(values: Any, formulas: Any) -> list[list[Any]]:
    values.reset_dimensions()
    formulas.reset_dimensions()
    return [
        [
            clean(formula.value if cell.value is None and cell.data_type != "str" else cell.value)
            for cell, formula in zip(*pair)
        ]
        for pair in zip(values.iter_rows(), formulas.iter_rows())
    ]


def _tidy(source: str, header: list[Any], rows: list[Row], delimiter: str | None) -> Sheet:
    """Drop empty rows and unnamed columns, and notes above and below the values."""
    headers = [" ".join(str(cell).split()) for cell in header]
    while not headers[-1]:
        headers.pop()
    rows = [row for row in rows if not all(map(is_missing, row[1]))]
    notices = []
    for end in (0, -1):
        while len(rows) > 1 and _is_note(rows[end][1]):
            notices.append(f"{source}, row {rows.pop(end)[0]}: ignored, as it holds text and no values.")
    widths = [max(index + 1 for index, cell in enumerate(cells) if cell != "") for _, cells in rows]
    if (
        rows
        and all(width == len(headers) + 1 for width in widths)
        and [str(cells[0]) for _, cells in rows] == [str(n + 1) for n in range(len(rows))]
        and delimiter in (" ", "\t")
    ):
        headers.insert(0, "")  # R's write.table gives row numbers no header
    for (number, cells), width in zip(rows, widths):
        stray_values = any(is_number(cell) for cell in cells[len(headers) :])
        if stray_values or (delimiter == " " and width != len(headers)):
            raise InputError(
                f"{source}, row {number}: it has {width} cells but the header has {len(headers)}. Name every column, "
                "write NA "
                "for a missing value, and quote a number that holds the separator; --delimiter (delimiter=) sets the "
                "separator."
            )
        if width > len(headers):
            notices.append(f"{source}, row {number}: the text after the last column is ignored.")
    keep = [index for index, name in enumerate(headers) if name]
    padded = [(number, [cells[index] if index < len(cells) else "" for index in keep]) for number, cells in rows]
    return Sheet(source, [headers[index] for index in keep], padded, delimiter, tuple(notices))


def _is_note(cells: list[Any]) -> bool:
    """Words alone, such as units or a source. A lone mistyped time, such as '1O', is not a note."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return not any(map(_is_time, filled)) and not str(filled[0])[0].isdigit()
