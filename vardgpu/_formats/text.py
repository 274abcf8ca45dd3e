"""Text files as people save them, and TOML settings."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from .._errors import InputError

LARGEST_TEXT = 64 << 20
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
