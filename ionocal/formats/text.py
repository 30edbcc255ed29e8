"""Text files as people and spreadsheets save them: any encoding, separator and header."""

import codecs
import csv
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from ionocal.errors import InputError

log = logging.getLogger(__name__)
RoleOf = Callable[[str], str | None]  # from a column's heading
MOST_BYTES = 500_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SPACES = dict.fromkeys(map(ord, "\u00a0\u202f\u2009\u3000"), " ")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?\d{1,3}([ ,.'])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_UNIT = re.compile(
    r"[\[(]?(deg|degrees?|°|rad|radians?|h|hours?|h:?m:?s|d:?m:?s|m|metres|meters)[\])]?"
)
_SEPARATORS = ("\t", ";", ",", "|", " ")


def read_text(path: Path) -> str:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path}: is past the limit of {MOST_BYTES:.0e} bytes; shorten it")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: is a workbook or an archive; save it as plain text, such as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Names must be ASCII, so a wrong guess of the code page cannot change a result.
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    text = re.sub(r"\r\n?", "\n", text.translate(_INVISIBLE | _SPACES)).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as plain text")
    return text


def plain_signs(text: str) -> str:
    return re.sub("[\u2212\u2013\u2010]", "-", text.strip())


def parse_number(text: str) -> float:
    """Parse a number with a decimal point or comma, and any unambiguous thousands separators."""
    plain = plain_signs(text)
    if (grouped := _GROUPED.fullmatch(plain)) and not _NUMBER.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{text[:60]!r} is not a number")
    return float(plain.replace(",", "."))


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]  # by role


def read_table(
    path: Path, text: str, roles: Sequence[str], role_of: RoleOf
) -> tuple[dict[str, str], list[Row]]:
    """Return the heading and the rows of a delimited table, with only the columns that have a role.

    The first role, the name, may be absent. Without a header, the columns are the roles in order.
    """
    lines = text.split("\n")
    separator, start, header = _find_header(path, lines, roles, role_of)
    found = [role_of(cell) for cell in header]
    for role in roles[1:]:
        if found.count(role) > 1:
            raise InputError(f"{path}: line {start}: two columns could be {role}; rename one")
    columns = {role: found.index(role) for role in roles if role in found}
    rows: list[Row] = []
    for number, line in enumerate(lines[start:], start + 1):
        cells = _split(line, separator)
        if not any(cells) or cells == header:
            continue
        if line.lstrip().startswith("#"):
            # A row that was commented out looks like one whose name starts with the sign.
            if len(cells) > max(columns.values()) and _lines_up(line, separator, header, role_of):
                log.warning(
                    "%s: line %d (%s) is taken for a comment; if it is a row, put its name "
                    "in quotes",
                    path,
                    number,
                    line.strip()[:40],
                )
            continue
        if not rows and _are_units(cells, header, role_of):
            header = [f"{title} {unit}" for title, unit in zip_longest(header, cells, fillvalue="")]
            continue
        filled = max(i for i, cell in enumerate(cells) if cell) + 1
        if filled > len(header) or len(cells) <= max(columns.values()):
            raise InputError(
                f"{path}: line {number}: has {filled} fields where the header has {len(header)}; "
                "complete the row, and quote fields that hold the separator"
            )
        rows.append(Row(number, {role: cells[column] for role, column in columns.items()}))
    return {role: header[column] for role, column in columns.items()}, rows


def _find_header(
    path: Path, lines: list[str], roles: Sequence[str], role_of: RoleOf
) -> tuple[str, int, list[str]]:
    problem = f"found no table with the columns {','.join(roles)}; add that header"
    for number, line in enumerate(lines[:1000], 1):
        for separator in _SEPARATORS:
            header = _split(line.lstrip("# "), separator)
            if not set(roles[1:]) <= set(map(role_of, header)):
                continue
            following = next(filter(_is_data, lines[number : number + 1000]), "")
            # A title can mention the columns too, but the next row does not line up under it.
            if _lines_up(following, separator, header, role_of):
                return separator, number, header
            problem = (
                f"line {number} names the columns, but no row of numbers or of known units "
                "follows it; correct the next row"
            )
    first = next(filter(_is_data, lines), "")
    for separator in _SEPARATORS:
        if len(_split(first, separator)) == len(roles) and _lines_up(
            first, separator, roles, role_of
        ):
            return separator, 0, list(roles)
    raise InputError(f"{path}: {problem}")


def _is_data(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not line.lstrip().startswith("#")


def _coordinates(cells: list[str], header: Sequence[str], role_of: RoleOf) -> list[str]:
    pairs = zip(cells, header, strict=False)
    return [cell for cell, title in pairs if role_of(title) not in (None, "name")]


def _are_units(cells: list[str], header: Sequence[str], role_of: RoleOf) -> bool:
    found = _coordinates(cells, header, role_of)
    return bool(found) and all(_UNIT.fullmatch(cell.lower()) for cell in found)


def _lines_up(line: str, separator: str, header: Sequence[str], role_of: RoleOf) -> bool:
    cells = _split(line, separator)
    return _are_units(cells, header, role_of) or any(
        re.match(r"[+-]?[.,]?\d", plain_signs(cell))
        for cell in _coordinates(cells, header, role_of)
    )


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]
