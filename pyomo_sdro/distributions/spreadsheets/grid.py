"""The cells of a CSV or Excel file, before anything is made of them."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pyomo_sdro.common.text import MOST_BYTES, PathLike, decoded, read_bytes, unicode_encoding
from pyomo_sdro.distributions.labels import folded
from pyomo_sdro.errors import DataError, SdroError, TooLargeError, listing

Cell = str | float  # text without the spaces around it, or a spreadsheet's own number
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp850",
    "mac_roman",
    "cp932",
    "gb18030",
    "big5",
    "cp949",
)
_MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class Grid:
    rows: list[
        tuple[int, list[Cell]]
    ]  # each with its number in the file. None is blank, and none ends in a blank cell.
    delimiter: str = ""


def read_grid(
    path: PathLike, wanted: list[Any], sheet: str | int | None, delimiter: str | None, encoding: str | None
) -> Grid:
    """`wanted` holds names that the header must have, which helps to choose a sheet or an encoding."""
    data = read_bytes(path)
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        text = decoded(data, path, encoding or unicode_encoding(data) or _code_page(data, wanted))
        if "\0" in text:
            raise DataError(f"{path} is neither text nor an Excel file. Save it as CSV or .xlsx.")
        return _split(text, path, delimiter)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            sheets = _xlsx(data, path) if data.startswith(b"PK") else _xls(data)
    except SdroError:
        raise
    except Exception as error:  # the libraries raise whatever a damaged file runs them into
        raise DataError(
            f"{path} cannot be read as an Excel file ({error}). Save it as CSV or .xlsx, without a password."
        ) from None
    if sheet is not None:
        names = [name for at, name in enumerate(sheets) if sheet == at or folded(sheet) == folded(name)]
    else:
        names = [
            name
            for name, grid in sheets.items()
            if any(isinstance(cell, float) or re.match(r"-?\d", cell) for _, row in grid.rows for cell in row)
        ]
        having = [
            name
            for name in names
            if any({*map(folded, wanted)} <= {*map(folded, row)} for _, row in sheets[name].rows[:100])
        ]
        names = having or names or list(sheets)[:1]
    if len(names) != 1:
        raise DataError(f"{path} has the sheets {listing(list(map(repr, sheets)))}. Choose one with sheet=.")
    return sheets[names[0]]


def _code_page(data: bytes, wanted: list[Any]) -> str | None:
    """Numbers read the same in every code page, so only the names are at stake."""
    names, head = [folded(name) for name in wanted if not str(name).isascii()], data[:20_000]
    for page in _CODE_PAGES if names else ():
        if all(name in folded(head.decode(page, "replace")) for name in names) and "\ufffd" not in data.decode(
            page, "replace"
        ):
            return page
    if not re.search(rb"[\x80-\xff]{3}", head):  # accents amid Latin letters
        return None
    from charset_normalizer import from_bytes

    guess = from_bytes(data).best()
    return guess.encoding if guess else None


def _grid(rows: Any, delimiter: str = "") -> Grid:
    kept, cells = [], 0
    for number, raw in rows:
        row = [cell if isinstance(cell, float) else cell.strip().strip("\u200b\ufeff") for cell in raw]
        if (cells := cells + len(row) + 1) > _MOST_CELLS:
            raise TooLargeError(
                f"The table has more than the limit of {_MOST_CELLS:,} cells. Keep only the rows and columns needed."
            )
        while row and row[-1] == "":
            row.pop()
        kept += [(number, row)] * bool(row)
    return Grid(kept, delimiter)


def _xlsx(data: bytes, path: PathLike) -> dict[str, Grid]:
    import openpyxl

    if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 2 * MOST_BYTES:
        raise TooLargeError(
            f"{path} unpacks to more than {2 * MOST_BYTES // 2**20} MB. Save the sheet that is needed as CSV."
        )
    sheets = {}
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
        rows = (
            [float(v) if type(v) in (int, float) else "" if v is None else str(v) for v in row]
            for row in sheet.iter_rows(values_only=True)
        )
        sheets[sheet.title] = _grid(enumerate(rows, start=1))
    return sheets


def _xls(data: bytes) -> dict[str, Grid]:
    import xlrd

    def cell(raw: Any) -> Cell:
        return raw.value if raw.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_TEXT, xlrd.XL_CELL_EMPTY) else f"<{raw}>"

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
    return {
        sheet.name: _grid(enumerate((map(cell, row) for row in sheet.get_rows()), start=1)) for sheet in book.sheets()
    }


def _split(text: str, path: PathLike, delimiter: str | None) -> Grid:
    if stated := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or stated.group(1), text[stated.end() - 1 :]
    delimiter = delimiter or _delimiter([line for line in text[:200_000].split("\n") if line.strip()][:500])
    if delimiter == " ":
        return _grid(enumerate((line.split() for line in text.split("\n")), start=1), delimiter)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return _grid(((reader.line_num, row) for row in reader), delimiter)
    except (csv.Error, TypeError) as error:
        raise DataError(f"{path} cannot be split into cells: {error}. Check its quotes, or pass delimiter=.") from None


def _delimiter(lines: list[str]) -> str:
    """A comma comes last, since it may be the decimal mark. For one column, any character that is absent will do."""
    lines = [re.sub(r'"[^"]*"', "0" if re.search(r"\d", line) else "x", line) for line in lines]
    numeric = [line for line in lines if re.search(r"\d", line)] or lines
    for mark in "\t;|":
        if 2 * sum(mark in line for line in numeric) > len(numeric):
            return mark
    words = [line for line in lines if re.search(r"[^\W\deE]", line)]
    only_numbers = [line for line in lines if line not in words]
    if (
        words
        and only_numbers
        and all(re.fullmatch(r"\s*[-+−]?[\d.\s]*(,\d+)?([eE][-+]?\d+)?\s*", line) for line in only_numbers)
    ):
        header = lines[max(lines.index(only_numbers[0]) - 1, 0)]
        if (
            "," not in header
            and len(header.split()) != len(only_numbers[0].split())
            or len(header.split()) == 1
            and "," not in header
        ):
            return "\x1f"
    if any("," in line for line in numeric):
        return ","
    widths = Counter(len(line.split()) for line in lines)
    return (
        " "
        if len(widths) == 1 and 1 not in widths and not re.search(r"^\s*\d{1,3}( \d{3})+(\.\d+)?\s*$", lines[-1])
        else "\x1f"
    )
