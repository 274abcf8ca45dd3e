"""Text files as people save them: angle lists and TOML settings."""

import codecs
import re
import tomllib
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Host

LARGEST_TEXT = 64 << 20
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?|nan|inf)"
PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)


def read_text(path: Path) -> str:
    """Decoded by its byte-order mark, else as UTF-8, else as Windows-1252; lines end in \\n."""
    try:
        if path.stat().st_size > LARGEST_TEXT:
            raise InputError(f"{path} is too large for a text file of angles or settings.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text.translate(PLAIN))


def read_toml(path: Path) -> dict[str, Any]:
    """Its keys, with those of any tables brought to the top."""
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write lines like `pixel_size = 0.2`, with a "
            'decimal point, and text in straight quotes like `beam = "cone"`.'
        ) from None
    found: dict[str, Any] = {}
    for name, value in document.items():
        for key, entry in value.items() if isinstance(value, dict) else [(name, value)]:
            plain = key.lower().replace("-", "_")
            if plain in found:
                raise InputError(f"{path} gives {plain} twice. Keep one.")
            found[plain] = entry
    return found


def read_angles(path: Path) -> tuple[Host, str | None]:
    """The numbers in a list or table, and their unit if the file names it.

    Titles, comments and blank lines are passed over. In a table, the angles are the column whose
    heading says so, or else the only one that is not a frame counter.
    """
    text = unicodedata.normalize("NFKC", read_text(path))
    unit = "radians" if re.search(r"(?<![a-z])rad(ian)?s?\b", text, re.I) else None
    if re.search(r"°|(?<![a-z])deg(ree)?s?\b", text, re.I):
        unit = None if unit else "degrees"
    numbered = [(k, line.partition("#")[0].strip()) for k, line in enumerate(text.split("\n"), 1)]
    numbered = [(k, line) for k, line in numbered if line.strip(",;\t\"' ")]
    split = _splitter([line for _, line in numbered], path)

    rows = {
        number: [cell.strip(" \"'[]") for cell in re.split(split, line.rstrip(",;"))]
        for number, line in numbered
    }
    column, first = _angle_column(rows, path)
    rows = {number: cells for number, cells in rows.items() if number >= first}
    if len(rows) == 1 and all(_number(cell) is not None for cell in rows[first]):  # all on one line
        return np.array([_number(cell) for cell in rows[first]]), unit
    for number, cells in rows.items():
        if column >= len(cells) or _number(cells[column]) is None:
            found = " ".join(cells)[:40]
            raise InputError(f"{path}, line {number}: {found!r} has no angle. Mend or remove it.")
    return np.array([_number(cells[column]) for cells in rows.values()]), unit


def _number(cell: str) -> float | None:
    found = re.fullmatch(rf"({NUMBER})\s*(?:°|deg|rad)?", cell, re.I)
    return float(found[1].replace(",", ".")) if found else None


def _splitter(lines: list[str], path: Path) -> str:
    """Tells a decimal comma from a comma between cells."""
    data = [line for line in lines if re.match(r"[\"'\[]?[-+.,]?\d", line)] or lines
    joined = "\n".join(data)
    if ";" in joined or "\t" in joined:
        return r"[;\t]"
    if "," not in joined:
        return r"\s+"
    if all(re.fullmatch(r"\"?[-+]?\d+(,\d+([eE][-+]?\d+)?)?\"?", line) for line in data):
        firsts = [int(line.strip('"').partition(",")[0]) for line in data]
        if (
            len(data) > 2
            and firsts[0] in (0, 1)
            and set(np.diff(firsts)) == {1}
            and '"' not in joined
        ):
            if any("," in line for line in lines if line not in data):  # a heading of two columns
                return ","
            raise InputError(
                f"{path}: {data[1]!r} could be a decimal comma, or a frame number and an angle. "
                "Use decimal points, or add the heading `frame,angle`."
            )
        return r"\s+"
    return ","


def _angle_column(rows: dict[int, list[str]], path: Path) -> tuple[int, int]:
    """The column that holds the angles, and the number of the line on which they start."""
    numeric = {
        number: tuple(k for k, cell in enumerate(cells) if _number(cell) is not None)
        for number, cells in rows.items()
    }
    if not any(numeric.values()):
        raise InputError(f"{path} holds no numbers. List one angle on each line.")
    # Titles may hold numbers too, but not in the columns where most lines have them.
    usual = Counter(filter(None, reversed(numeric.values()))).most_common(1)[0][0]
    data = [number for number in rows if numeric[number] == usual]
    above = [number for number in rows if number < data[0] and not numeric[number]]
    heading = rows[above[-1]] if above else []
    named = [k for k, cell in enumerate(heading) if re.search("angle|theta|rot", cell, re.I)]
    if len(named) == 1 and len(heading) == len(rows[data[0]]) > 1:
        return named[0], min(number for number in rows if number > above[-1])

    counter = [_number(rows[number][usual[0]]) for number in data]
    counts = counter[0] in (0, 1) and set(np.diff(np.array(counter))) == {1}
    headed = bool(heading) and re.fullmatch("frame|index|number|no.?", heading[0], re.I)
    columns = usual[1:] if counts and (len(usual) > 1 or headed) else usual
    if len(data) > 1 and len(columns) != 1:
        raise InputError(
            f"{path} has {len(columns)} columns that could be angles. Head the right one `angle`."
        )
    return columns[0], data[0]
