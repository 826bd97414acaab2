"""Tables of positions as text: a CSV as spreadsheets save it, or Fiji's TileConfiguration.txt."""

import codecs
import csv
import io
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

_FIJI_ROW = re.compile(r"^([^#;\n][^;\n]*);[^;\n]*;\s*\(([^,()]+),([^,()]+)(?:,[^()]*)?\)", re.MULTILINE)
_DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
_SPACES = re.compile(r"[\s'’]")  # may group thousands
_AXIS_WORDS = {"x": 0, "easting": 0, "east": 0, "y": 1, "northing": 1, "north": 1}
_NAME_WORDS = {"file", "filename", "name", "image", "photo", "tile", "path", "label"}
_MOST_BYTES = 64 << 20  # a million rows: a larger file is no table


class Row(NamedTuple):
    line: int
    name: str  # of a photo's file; empty if the table goes by order
    x: str
    y: str


def read_table(path: Path) -> list[tuple[Row, tuple[float, float]]]:
    text = _text(path)
    if re.search(r"^\s*dim\s*=", text, re.MULTILINE):
        rows = [
            Row(text.count("\n", 0, row.start()) + 1, *map(str.strip, row.groups())) for row in _FIJI_ROW.finditer(text)
        ]
        delimiter = ","
    else:
        delimiter = max(_DELIMITERS, key=lambda each: sum(map(_holds_position, _cells(text, each))))
        rows = _rows(_cells(text, delimiter), path)
    if not rows:
        raise InputError(f"{path}: holds no positions; give a row for each photo, with its file's name, x and y")
    decimal = _decimal_mark(rows, delimiter, path)
    return [(row, (_number(row.x, decimal, row, path), _number(row.y, decimal, row, path))) for row in rows]


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a spreadsheet's own file; save it as CSV")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:2]:
        encoding = "utf-16" if b"\0" not in data[:2] else "utf-16-be" if data[0] == 0 else "utf-16-le"
        text = data.decode(encoding, "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    return re.sub(r"\r+\n?", "\n", unicodedata.normalize("NFC", text)).replace("\N{MINUS SIGN}", "-").strip("\x1a\0")


def _cells(text: str, delimiter: str) -> list[list[str]]:
    """By line."""
    try:
        rows = [
            next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True), [])
            for line in text.split("\n")
        ]
    except csv.Error:
        return []
    return [[] if row and row[0].startswith("#") and not _axes(row) else [cell.strip() for cell in row] for row in rows]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_SPACES.sub("", cell)))


def _holds_position(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2


def _words(cell: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[XY])(?=[A-Z][a-z])", " ", cell).lower())


def _axes(heading: list[str]) -> tuple[int, int] | None:
    """The columns of x and y, if this row is a heading that names them."""
    found = [
        [column for column, cell in enumerate(heading) if axis in map(_AXIS_WORDS.get, _words(cell))] for axis in (0, 1)
    ]
    return (
        (found[0][0], found[1][0])
        if all(found) and found[0][0] != found[1][0] and not _holds_position(heading)
        else None
    )


def _rows(table: list[list[str]], path: Path) -> list[Row]:
    """Titles, notes and repeated headings are passed over."""
    first = next((line for line, cells in enumerate(table) if _holds_position(cells)), None)
    if first is None:
        return []
    start = next((line + 1 for line in reversed(range(first)) if _axes(table[line])), 0)
    heading = table[start - 1] if start else []
    numbers = [column for column, cell in enumerate(table[first]) if _is_number(cell)]
    texts = [column for column, cell in enumerate(table[first]) if cell and column not in numbers]
    if not heading and len(numbers) > 3:
        raise InputError(f"{path}: line {first + 1} has {len(numbers)} numbers; add a heading that names x and y")
    x, y = _axes(heading) or numbers[:2]
    headed = [
        column for column, cell in enumerate(heading) if _NAME_WORDS.intersection(_words(cell)) and column not in (x, y)
    ]
    names = sorted(texts, key=lambda column: ("." not in table[first][column], column not in headed)) or headed
    rows = []
    for line, cells in enumerate(table[start or first :], (start or first) + 1):
        if _holds_position(cells) or (names and len(cells) > max(x, y, names[0]) and "." in cells[names[0]]):
            if heading and any(cells[len(heading) :]):
                raise InputError(
                    f"{path}: line {line} has more cells than the heading; quote a cell that holds a comma"
                )
            padded = cells + [""] * len(table[first])
            rows.append(Row(line, padded[names[0]] if names else "", padded[x], padded[y]))
    return rows


def _decimal_mark(rows: list[Row], delimiter: str, path: Path) -> str:
    """From any value that tells. In 1,234 a comma may be the decimal mark, or group the thousands."""
    values = [(row, _SPACES.sub("", cell)) for row in rows for cell in (row.x, row.y)]
    for _, value in values:
        if marks := re.findall("[.,]", value):
            if len(marks) > 1:
                return marks[-1] if marks[0] != marks[-1] else ".,"[marks[0] == "."]
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", value):
                return str(marks[0])
    doubtful = [(row, value) for row, value in values if "," in value or ("." in value and delimiter == ";")]
    # Units do not matter, so either reading serves if all values but zero have the mark.
    if doubtful and any(value.strip("-+0") and not re.search("[.,]", value) for _, value in values):
        row, value = doubtful[0]
        raise InputError(f"{path}: line {row.line}: {value} could be read in two ways; write no mark for thousands")
    return "," if any("," in value for _, value in doubtful) else "."


def _number(cell: str, decimal: str, row: Row, path: Path) -> float:
    whole, mark, fraction = _SPACES.sub("", cell).partition(decimal)
    groups = whole.split(".,"[decimal == "."])
    try:
        value = float("".join(groups) + "." * len(mark) + fraction)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or any(len(group) != 3 for group in groups[1:]):
        raise InputError(f"{path}: line {row.line}: {cell!r} is not a number like the others")
    return value
