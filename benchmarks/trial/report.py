"""Tables of the trials' rows, and the sheet of the worst images."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from common import table
from matplotlib.figure import Figure

from .drawing import FAMILIES, Array
from .faults import MISTAKES
from .scoring import Row

OTHER_CAUSES = ("stripes", "fringes", "thick parts", "tilted", "leans", "changed", "starve")
PLAIN_TO_SEE = 8  # sigma
PANELS = {"truth": "truth", "error": "defaults", "off": "corrections off", "fbp": "FBP"}


def geometric_mean(values: Iterable[float]) -> float:
    logs = np.log(list(values))
    return float(np.exp(logs.mean())) if len(logs) else np.nan


def summary(rows: list[Row]) -> str:
    """Of one half."""
    sound = [row for row in rows if row["fault"] == "sound"]
    parts = [_sound_table(sound), _warnings_table(sound)] if sound else []
    lines = [
        [fault, len(own), *(geometric_mean(row[key] for row in own) for key in ("error", "off"))]
        + [geometric_mean(row["fbp"] for row in own), _share(own, lambda r: r["warnings"])]
        + [_share([row for row in own if "stated" in row], _well_stated)]
        + [_median(row["coverage"] for row in own if "coverage" in row)]
        for fault, own in _groups(rows, "fault").items()
    ]
    header = ["fault", "scans", "defaults, %", "corrections off, %", "FBP's best, %", "warn, %"]
    parts.append(table([*header, "error well stated, %", "coverage, median"], lines))
    parts.append(_mistakes_table(rows))
    parts += [f"Failed: {row['name']}: {text}\n" for row in rows for text in row["failures"]]
    return "\n".join(filter(None, parts))


def _sound_table(rows: list[Row]) -> str:
    def median(key: str) -> Callable[[list[Row]], float]:
        return lambda own: _median(row[key] for row in own if key in row)

    def share(key: str, holds: Callable[[Row], Any]) -> Callable[[list[Row]], float]:
        return lambda own: _share([row for row in own if key in row], holds)

    def visible(figure: Callable[[list[Row]], float]) -> Callable[[list[Row]], float]:
        return lambda own: figure([r for r in own if r.get("fbp_sigma", 0) > PLAIN_TO_SEE])

    figures = {
        "scans": len,
        "over 5% worse than corrections off, %": share("off", lambda r: _harm(r) > 1.05),
        "over 25% worse, %": share("off", lambda r: _harm(r) > 1.25),
        "lose to FBP's best, %": share("fbp", lambda r: r["error"] > r["fbp"]),
        "warn falsely, %": share("warnings", lambda r: r["warnings"]),
        "error, geometric mean, %": lambda own: geometric_mean(row["error"] for row in own),
        "coverage under 85%, %": share("coverage", lambda r: r["coverage"] < 85),
        "coverage, median": median("coverage"),
        "feature's coverage under 85%, %": share(
            "feature_coverage", lambda r: r["feature_coverage"] < 85
        ),
        "feature's coverage, median": median("feature_coverage"),
        "std over error, median": median("std_ratio"),
        "std within a factor of 1.5, %": share(
            "std_ratio", lambda r: 1 / 1.5 < r["std_ratio"] < 1.5
        ),
        "error only bounded, %": share("stated", lambda r: not r["stated_range"][0]),
        "stated error within a factor of 1.5, or a true bound, %": share("stated", _well_stated),
        f"features over {PLAIN_TO_SEE} sigma in FBP": visible(len),
        "their contrast kept, median": visible(median("contrast")),
        "the same by FBP": visible(median("fbp_contrast")),
        "keep under 80% of FBP's, %": visible(
            share("contrast", lambda r: r["contrast"] < 0.8 * r["fbp_contrast"])
        ),
        "centre over a quarter of a column out, %": share(
            "center_error", lambda r: abs(r["center_error"]) > 0.25
        ),
        "passes, median": median("passes"),
    }
    if any("svmbir" in row for row in rows):
        figures["lose to svMBIR's best, %"] = share("svmbir", lambda r: r["error"] > r["svmbir"])
    families = _groups(rows, "family")
    groups = {
        "all": rows,
        "files": [row for row in rows if row["file"]],
        "arrays": [row for row in rows if not row["file"]],
        **{family: families[family] for family in FAMILIES if family in families},
    }
    lines = [[name, *map(figure, groups.values())] for name, figure in figures.items()]
    return table(["sound scans", *groups], lines).replace("| nan", "| -")


def _mistakes_table(rows: list[Row]) -> str:
    """A scan is spoilt if its error is over twice that of its sound twin."""
    twins = {(r["kind"], r["number"]): r["error"] for r in rows if r["fault"] == "sound"}
    named, lines = "|".join([*MISTAKES.values(), *OTHER_CAUSES]), []
    for mistake, right in MISTAKES.items():
        own = [
            r for r in rows if r["fault"] == mistake.__name__ and (r["kind"], r["number"]) in twins
        ]
        spoilt = [row["error"] > 2 * twins[row["kind"], row["number"]] for row in own]
        said = [" ".join(row["warnings"] + row["failures"]) for row in own]
        silent = sum(bad and not text for bad, text in zip(spoilt, said, strict=True))
        wrong = sum(bool(re.search(named, text) and right not in text) for text in said)
        lines.append([mistake.__name__, len(own), sum(spoilt), sum(map(bool, said)), silent, wrong])
    header = ["mistake", "scans", "spoilt", "warn", "spoilt in silence", "name only a wrong cause"]
    return table(header, lines) if any(line[1] for line in lines) else ""


def _warnings_table(rows: list[Row]) -> str:
    texts = Counter(
        re.sub(r"-?\d+(\.\d+)?", "#", text)[:70] for row in rows for text in row["warnings"]
    )
    return table(["false warning", "scans"], [*map(list, texts.most_common(8))]) if texts else ""


def comparison(rows: list[Row], earlier: list[Row]) -> str:
    """Errors over those of the same trials in an earlier run."""
    before = {(row["seed"], row["name"]): row["error"] for row in earlier}
    pairs = [
        {**row, "before": old, "ratio": row["error"] / old}
        for row in rows
        if (old := before.get((row["seed"], row["name"])))
    ]
    if not pairs:
        return "The earlier run has none of these trials. Is its seed the same?\n"
    groups = _groups(pairs, "fault")
    groups |= {f"sound, {k}": own for k, own in _groups(groups.get("sound", []), "family").items()}
    lines = [
        [name, len(own), f"{geometric_mean(row['ratio'] for row in own):.3f}"]
        + [sum(row["ratio"] < 1 / 1.05 for row in own), sum(row["ratio"] > 1.05 for row in own)]
        for name, own in groups.items()
    ]
    text = table(["against the earlier run", "scans", "ratio", "5% better", "5% worse"], lines)
    pairs.sort(key=lambda row: -row["ratio"])
    changed = [row for row in pairs[:8] if row["ratio"] > 1.001]
    changed += [row for row in pairs[-8:] if row["ratio"] < 0.999]
    lines = [[row["name"], _about(row), row["before"], row["error"]] for row in changed]
    return text + ("\n" + table(["changed most", "", "before, %", "now, %"], lines)) * bool(lines)


def thumbnail(image: Array) -> Array:
    """The middle slice, of at most 256 voxels a side."""
    plane = image[len(image) // 2] if image.ndim == 3 else image
    first = max(len(plane) - 256, 0) // 2
    return plane[first : first + 256, first : first + 256].copy()


def draw_worst(rows: list[Row], images: dict[str, dict[str, Array]], path: Path) -> None:
    """The scans furthest behind the better of FBP and corrections off, sound ones first."""
    ranked = sorted(rows, key=lambda row: min(row["off"], row["fbp"]) / row["error"])
    worst = [row for row in ranked if row["fault"] == "sound"][:10]
    worst += [row for row in ranked if row["fault"] != "sound"][: 14 - len(worst)]
    lines = -(-len(worst) // 2)
    figure = Figure(figsize=(16, 2.45 * lines), layout="constrained")
    for part, row in zip(np.ravel(figure.subfigures(lines, 2)), worst, strict=False):
        own = images[row["name"]]
        part.suptitle(f"{row['name']}: {_about(row)}", fontsize=9)
        top = 1.15 * np.percentile(own["truth"][own["truth"] >= 0.01 * own["truth"].max()], 98)
        for axes, (key, label) in zip(part.subplots(1, 4), PANELS.items(), strict=True):
            axes.set_axis_off()
            axes.set_title(f"{label}, {row[key]:.1f}%" if key in row else label, fontsize=8)
            if key in own:
                axes.imshow(own[key], cmap="gray", vmin=0, vmax=top)
    figure.savefig(path, dpi=100)


def draw_stated(rows: list[Row], path: Path) -> None:
    """The error that each sound scan stated, against its true one."""
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes, ends = figure.subplots(), np.array([0.5, 100])
    for label, marker, bounded in (("measured", "o", False), ("expected, with a bound", "x", True)):
        own = [r for r in rows if "stated" in r and (not r["stated_range"][0]) == bounded]
        pairs = ([row[key] for row in own] for key in ("error", "stated"))
        axes.plot(*pairs, marker, markersize=4, label=label)
    axes.fill_between(ends, ends / 1.5, ends * 1.5, color="0.9", label="a factor of 1.5")
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    axes.set(xlabel="true error, %", ylabel="stated error, %")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=90)


def _about(row: Row) -> str:
    return (
        f"{row['beam']} {row['columns']}×{row['rows']}, {row['views']} views over {row['turn']}°, "
        f"flux {row['flux']:.0e}, absorbs {row['absorption']:.0%}, "
        f"{row['off_axis']:.1f} off axis, {'file' if row['file'] else 'arrays'}"
    )


def _well_stated(row: Row) -> bool:
    low, high = row["stated_range"]
    return bool(1 / 1.5 < row["stated"] / row["error"] < 1.5 if low else row["error"] < high)


def _harm(row: Row) -> float:
    return row["error"] / row["off"]


def _groups(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _share(rows: list[Row], holds: Callable[[Row], Any]) -> float:
    return 100 * sum(bool(holds(row)) for row in rows) / len(rows) if rows else np.nan


def _median(values: Iterable[float]) -> float:
    found = list(values)
    return float(np.median(found)) if found else np.nan
