"""What the names of image files say: their order, their series, their role, and their angles."""

import glob
import itertools
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from .._types import Host

TIFF_SUFFIXES = (".tif", ".tiff")
# The first pattern is found within a word. The second must be a whole word.
ROLES = {
    "dark": ("dark", "drk|df|dc|di|offsets?|black"),
    "flat": (
        "flat|white|bright|openbeam",
        "bak|ff|ob|io|bg|bkg|background|refs?|refhst|references?|gain|air|blank|empty",
    ),
}
BESIDE_ROLES = "s|fields?|current|frames?|images?|before|after|pre|post|start|end"
# A minus is a sign only after a separator. A number with a unit of time is no angle.
NUMBER = re.compile(r"((?:(?<![a-zA-Z0-9])-)?\d+(?:[.p]\d+)?)")
# Degrees that numbers in names must span to be angles: marked as such, and as two whole numbers.
LEAST_SPAN, LEAST_SPLIT_SPAN, WIDEST_SPAN = 20, 90, 3600


def tiffs_in(folder: Path) -> list[Path]:
    found = (p for p in folder.iterdir() if p.suffix.lower() in TIFF_SUFFIXES and p.name[0] != ".")
    return ordered([path for path in found if not _is_export(path)])


def _is_export(path: Path) -> bool:
    result, _, image = path.stem.rpartition("_")
    return image in ("mean", "std") and path.with_name(f"{result}.h5").exists()


def matching(pattern: str) -> list[Path]:
    """The files that a path or a wildcard names, or a folder's TIFF files."""
    if Path(pattern).is_dir():
        return tiffs_in(Path(pattern))
    return ordered(
        [Path(pattern)] if Path(pattern).exists() else [Path(p) for p in glob.glob(pattern)]
    )


def ordered(paths: list[Path]) -> list[Path]:
    """Frame 10 comes after frame 9, padded or not."""
    return sorted(
        paths,
        key=lambda p: [(len(s), s) if s.isdigit() else (0, s) for s in re.split(r"(\d+)", str(p))],
    )


def series_name(name: str) -> str:
    return re.sub(r"\d+(?=\D*$)", "*", name)


def series_of(paths: list[Path], folder: Path) -> dict[str, list[Path]]:
    """By wildcard. Files belong together if only their last number differs, or most of them do."""
    families: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        families[str(path.parent.relative_to(folder) / NUMBER.sub("*", path.name))].append(path)
    found: dict[str, list[Path]] = {}
    for family, members in families.items():
        parts: dict[str, list[Path]] = defaultdict(list)
        for path in members:
            parts[series_name(str(path.relative_to(folder)))].append(path)
        scattered = len(members) > 4 and len(parts) > len(members) / 2
        found |= {family: members} if scattered or angles_in(members) is not None else parts
    return found


def _words(name: str) -> list[str]:
    name = re.sub(r"\.tiff?$", "", name.lower())
    return re.findall("[a-z]+", re.sub(r"open[_ -]beam|(?<![a-z])i_?0(?=\D)", "openbeam", name))


def role_of(name: str, beside: str = "") -> str:
    """Dark, flat or view. A start that it shares with the views, `beside`, is the sample's."""
    words = _words(name)
    pairs = zip(words, _words(beside), strict=False)
    words = words[len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))) :] or words
    for word in reversed(words):
        for role, (within, whole) in ROLES.items():
            if re.search(within, word) or re.fullmatch(whole, word):
                return role
    return "view"


def is_only_role(name: str) -> bool:
    """Whether a name says nothing but that these are flats or darks."""
    known = "|".join([*itertools.chain(*ROLES.values()), BESIDE_ROLES])
    return role_of(name) != "view" and all(re.fullmatch(f"({known})+", w) for w in _words(name))


def _varying(paths: list[Path]) -> list[tuple[list[str], str]]:
    """Each number that differs between the names, and the text that follows it."""
    parts = [NUMBER.split(path.stem) for path in paths]
    if len({len(part) for part in parts}) > 1:
        return []
    columns = (([part[k] for part in parts], parts[0][k + 1]) for k in range(1, len(parts[0]), 2))
    return [column for column in columns if len(set(column[0])) > 1]


def _is_counter(numbers: list[str], after: str) -> bool:
    whole = all(number.isdigit() for number in numbers) and not re.match("_?deg|°", after, re.I)
    return whole and len(set(numbers)) == len(numbers)


def in_order_taken(paths: list[Path]) -> list[Path]:
    """By the last number that counts the files; else by their angles; else by name."""
    counters = [numbers for numbers, after in _varying(paths) if _is_counter(numbers, after)]
    keys = np.array(counters[-1], float) if counters else angles_in(paths)
    if keys is None or (counters and angles_in(paths) is None and len(counters) > 1):
        return ordered(paths)
    return [paths[k] for k in np.argsort(keys, kind="stable")]


def angles_in(paths: list[Path]) -> Host | None:
    """Degrees, from names like rock_111.25_001, rock_36deg or rock_111_250_001."""
    columns = [c for c in _varying(paths) if not re.match(r"_?m?s(?![a-z])", c[1], re.I)]
    if columns and _is_counter(*columns[-1]):
        columns.pop()
    elif len(columns) > 1 and _is_counter(*columns[0]) and not all(map(str.isdigit, columns[1][0])):
        columns.pop(0)
    texts, least = columns[0][0] if columns else [], LEAST_SPAN
    if len(columns) == 2 and all(map(str.isdigit, texts + columns[1][0])):
        texts = [f"{whole}.{part}" for whole, part in zip(texts, columns[1][0], strict=True)]
        least = LEAST_SPLIT_SPAN
    elif len(columns) != 1:
        return None
    angles = np.array([text.replace("p", ".") for text in texts], float)
    distinct = len(set(texts)) > len(texts) / 2
    return angles if distinct and least <= np.ptp(angles) <= WIDEST_SPAN else None
