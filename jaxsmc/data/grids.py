"""From a file to a grid of cells, and from a grid to its header and body."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from jaxsmc import limits
from jaxsmc.data.cells import clean, is_missing, is_number, to_range
from jaxsmc.data.headers import fold, time_headers
from jaxsmc.data.levels import as_level, level_position
from jaxsmc.data.time_cells import looks_like_time
from jaxsmc.data.workbooks import read_workbook
from jaxsmc.errors import InputError, quote, warn_caller
from jaxsmc.text_files import decode, read_bytes

SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum|all|overall|mean|average|(?:ins)?gesamt|summe)\b.{0,20}|.{1,40} (?:sub)?total"
    r"|0+ ?\+",
    re.IGNORECASE,
)
# A comment, or else a line that goes on for as long as a quoted cell in it does.
_RECORD = re.compile(r"""[#%][^\n]*|(?:(?<![^\n,;\t| ])"(?:[^"]|"")*+"(?![^\n,;\t| ])|[^\n"]++|")++""")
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
    long: bool = False  # made from a long table, whose rows need have no order
    row_names: tuple[str, ...] = ()  # from a first column of words that has no header
    spare: tuple[str, ...] = ()  # as in `Data`

    def column(self, header: str) -> list[Any]:
        index = self.headers.index(header)
        return [cells[index] for _, cells in self.rows]


def as_row_names(cells: list[Any]) -> tuple[str, ...]:
    """Nothing, unless the cells are all words."""
    return tuple(cells) if all(isinstance(cell, str) and cell and not is_number(cell) for cell in cells) else ()


def no_time_column(source: str, time: str | None) -> InputError:
    wanted = f"a column called {quote(time)}" if time else "a time column (time, day, date, week, year)"
    return InputError(
        f"{source}: found no header row with {wanted} and a column of counts. Add a header, name the time column "
        "with --time (time=), or give the separator with --delimiter (delimiter=)."
    )


def _workbook_or_text(path: Path, encoding: str | None) -> tuple[dict[str, list[list[Any]]] | str, tuple[str, ...]]:
    """With any notices."""
    content = read_bytes(path, limits.MAX_TABLE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old .xls workbook, or one with a password. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, str(path)), ()
    return decode(content, path, encoding)


def read_sheet(
    path: Path,
    time: str | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
    names: Collection[str] = (),
) -> Sheet:
    """`names` are headers that the model expects, though they may look like numbers."""
    content, notices = _workbook_or_text(path, encoding)
    if isinstance(content, str):
        found = read_text(content, str(path), time, delimiter, names)
        return replace(found, notices=notices + found.notices)
    return _choose_sheet(content, str(path), time, sheet, names)


def grids_in(path: Path) -> dict[str, list[Row]]:
    """The rows of each sheet, or under each separator."""
    content, notices = _workbook_or_text(path, None)
    warn_caller(notices)
    if isinstance(content, str):
        lines, marks = _lines_and_marks(content, None)
        content = {
            mark: [_split_line(line, mark) for line in lines] for mark in marks if mark in content or mark == ","
        }
    return {key: list(enumerate(grid, start=1)) for key, grid in content.items()}


def _lines_and_marks(text: str, delimiter: str | None) -> tuple[list[str], tuple[str, ...]]:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Line breaks in a cell move to the end of its row, so that the later rows keep their numbers.
    text = _RECORD.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text) if '"' in text else text
    lines = text.split("\n")
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        delimiter, lines[0] = delimiter or hint[1], ""
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {quote(delimiter)}.")
    return lines, (delimiter,) if delimiter else _DELIMITERS


def read_text(text: str, source: str, time: str | None, delimiter: str | None, names: Collection[str] = ()) -> Sheet:
    lines, marks = _lines_and_marks(text, delimiter)
    tops = {mark: [_split_line(line, mark) for line in lines[:_HEADER_SEARCH_ROWS]] for mark in marks}
    mark, header = _find_header(_with_names_as_words(tops, time, names), source, time)[-1]
    body = ["" if _is_comment(line) else line for line in lines[header + 1 :]]
    rows = _split_body(body, mark, header + 2, source)
    return _tidy(source, _split_line(lines[header], mark), rows, mark)


def _with_names_as_words(
    grids: dict[str, list[list[Any]]], time: str | None, names: Collection[str]
) -> dict[str, list[list[Any]]]:
    """Levels such as 1, 2 and 3 beside the time's header would pass for a row of values."""
    known = tuple(names)

    def in_words(cells: list[Any]) -> list[Any]:
        if not (known and time_headers(cells, time)):
            return cells
        return [
            cell if time_headers([cell], time) or level_position(as_level(cell), known) is None else "level"
            for cell in cells
        ]

    return {key: list(map(in_words, grid)) for key, grid in grids.items()}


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


def _find_header(
    grids: dict[str, list[list[Any]]], source: str, time: str | None, are_rivals: bool = True
) -> list[tuple[str, int]]:
    """Each grid that has a header, with its row. A title may pass for one, but the real header comes last."""
    spans = {key: span for key, grid in grids.items() if (span := _header_index(grid, time))}
    found = [(key, row) for key, (row, _) in spans.items()]
    if are_rivals:  # a note such as "second dose" among the values must not pass for a header under another separator
        found = [(key, row) for key, row in found if row < min(values for _, values in spans.values())]
    if not found:
        for cells in (cells for grid in grids.values() for cells in grid[:20]):
            _refuse_if_transposed(cells, source)
    if not found and time is None:
        found = [(key, row) for key, grid in grids.items() if (row := _untimed_header_index(grid)) is not None]
        return sorted(found, key=lambda pair: (len(grids[pair[0]][pair[1]]), pair[0] == ","))[-1:] or _fail(
            source, time
        )
    return sorted(found, key=lambda pair: (pair[1], -found.index(pair))) or _fail(source, time)


def _fail(source: str, time: str | None) -> NoReturn:
    raise no_time_column(source, time)


def _refuse_if_transposed(cells: list[Any], source: str) -> None:
    filled = [cell for cell in cells if cell != ""]
    times = [
        cell for cell in filled if _is_number_or_date(cell) and (not is_number(cell) or time_headers(filled[:1], None))
    ]
    if len(times) > 1 and times == filled[-len(times) :]:
        raise InputError(
            f"{source}: the times ({quote(times[0])}, {quote(times[1])}, ...) run across the top. Transpose the table, "
            "so that each time has a row and each quantity a column."
        )


def _untimed_header_index(rows: list[list[Any]]) -> int | None:
    """The row of names just above the first values."""
    above = None
    for index, cells in enumerate(rows):
        filled = [cell for cell in cells if cell != ""]
        if any(map(is_number, filled)) and above is not None and len(cells) <= len(rows[above]) + 1:
            return above
        if filled:
            above = None if any(map(is_number, filled)) else index
    return None


def _header_index(rows: list[list[Any]], time: str | None) -> tuple[int, int] | None:
    """The last row that names a time column before any row of values under it; and the first such row."""
    header = None
    for index, cells in enumerate(rows):
        filled = [cell for cell in cells if cell != ""]
        if header is not None and len(filled) > 1 and any(map(looks_like_time, filled)):
            column = rows[header].index(time_headers(rows[header], time)[0])
            if column < len(cells) and (looks_like_time if _has_values(filled) else _is_number_or_date)(cells[column]):
                return header, index
        if (
            len(filled) > 1
            and time_headers(filled, time)
            and not is_number(filled[0])
            and not all(map(_is_number_or_date, filled[1:]))
        ):
            units_row = header == index - 1 and _looks_like_units(rows[index - 1], cells, time)
            header = header if units_row else index
    return None if header is None else (header, len(rows))


def _is_number_or_date(cell: Any) -> bool:
    """Narrower than a time, which m1, d2 or May could be as well as a column's name."""
    return looks_like_time(cell) and (is_number(cell) or len(re.findall("[0-9]", str(cell))) > 3)


def _has_values(cells: list[Any]) -> bool:
    return any(is_number(cell) or to_range(cell, ".") for cell in cells)


def _looks_like_units(above: list[Any], cells: list[Any], time: str | None) -> bool:
    """As in `time, S, I` over `days, people, people`."""
    first = time_headers(above, time)[0]
    under = time_headers(cells, time)[0]
    return len(above) == len(cells) and fold(first) in ("time", "t") and fold(under) not in ("time", "t")


def _choose_sheet(
    grids: dict[str, list[list[Any]]], source: str, time: str | None, name: str | None, names: Collection[str]
) -> Sheet:
    if name is not None and name not in grids:
        raise InputError(f"{source}: there is no sheet {quote(name)}. The sheets are {', '.join(grids)}.")
    tops = {title: grid[:_HEADER_SEARCH_ROWS] for title, grid in grids.items() if name in (None, title)}
    tables = dict(_find_header(_with_names_as_words(tops, time, names), source, time, are_rivals=False))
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
    timed = [headers.index(header) for header in time_headers(headers, None)]
    if sums := {number for number, cells in rows if _is_summary(cells, rows, timed)}:
        rows, later = [row for row in rows if row[0] not in sums], f" So are {len(sums) - 1} more." * (len(sums) > 1)
        notices.append(f"{source}, row {min(sums)}: ignored, as it sums up other rows.{later}")
    widths = [max(index + 1 for index, cell in enumerate(cells) if cell != "") for _, cells in rows]
    firsts = [cells[0] for _, cells in rows]
    are_numbered = delimiter in (" ", "\t") and list(map(str, firsts)) == [str(n + 1) for n in range(len(rows))]
    are_named = as_row_names(firsts) and not time_headers(headers, None) and not any(map(looks_like_time, firsts))
    if set(widths) == {len(headers) + 1} and (are_numbered or are_named):
        headers.insert(0, "")  # R's write.table gives the rows' names no header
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
    row_names = () if headers[0] else as_row_names(firsts)
    return Sheet(source, [headers[index] for index in keep], padded, delimiter, tuple(notices), row_names=row_names)


def _is_summary(cells: list[Any], rows: list[Row], timed: list[int]) -> bool:
    """Whether a word such as Total stands in place of a time, or in a row that has none."""
    marked = [index for index, cell in enumerate(cells) if isinstance(cell, str) and SUMMARY.fullmatch(cell)]
    usual = next((other for _, other in rows[:2] if other is not cells), []) if marked else []
    places = timed or [index for index, top in enumerate(usual[: max(marked, default=0) + 2]) if looks_like_time(top)]
    return any(
        looks_like_time(top) and (index in marked or is_missing(cell))
        for index, (top, cell) in enumerate(zip(usual, cells))
        if index in places
    )


def _is_note(cells: list[Any]) -> bool:
    """Words alone, such as units or a source. A lone mistyped time, such as '1O', is not a note."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return not any(map(looks_like_time, filled)) and not str(filled[0])[0].isdigit()
