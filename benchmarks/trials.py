"""The defaults on objects that users scan: harm, losses to FBP, false warnings and coverage.

Each object is scanned sound and with faults, as arrays and through a raw file. Constants may be
chosen on the half called "choosing". The half called "reported" is for nothing but its figures.
"""

import argparse
import functools
import json
import multiprocessing
import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from common import arguments
from trial import FAULTS, HALVES, Trial, build, report, score, trials
from trial.drawing import Array
from trial.faults import IN_FILES_ONLY
from trial.scoring import Row

Outcome = tuple[Row, dict[str, Array]]


def parsed() -> tuple[argparse.Namespace, list[Trial]]:
    parser = arguments(__doc__)
    add, names = parser.add_argument, functools.partial(str.split, sep=",")
    add("--half", choices=[*HALVES, "both"], default="both")
    add("--seed", type=int, default=0, help="another gives other objects, scanners and noise")
    add("--faults", type=names, help=f"some of {','.join(FAULTS)}")
    add("--kinds", type=names, help="kinds of object, or their families, with commas")
    add("--small", action="store_true", help="no slices of 1024², tall stacks or cones")
    add("--workers", type=int, default=os.cpu_count(), help="processes, each with one thread")
    add("--against", type=Path, help="an earlier run's JSON, to compare errors with")
    add("--cache", type=Path, help="a folder for the projections; by default in the output's")
    add("--name", help="of the files that are written; by default trials-SEED")
    add("--svmbir", action="store_true", help="also find svMBIR's best, on small slices")
    options = parser.parse_args()
    options.cache = options.cache or options.output / "trials-cache"
    options.name = options.name or f"trials-{'quick' if options.quick else options.seed}"
    try:
        small = options.small or options.quick
        chosen = trials(options.half, options.seed, options.faults, options.kinds, small)
    except ValueError as error:
        parser.error(str(error))
    if not chosen:
        parser.error("No trial is of that half, fault and kind.")
    return options, quick_part(chosen) if options.quick else chosen


def quick_part(chosen: list[Trial]) -> list[Trial]:
    """A sound slice of each family in each half, and one with each fault, from few views."""
    part: dict[object, Trial] = {}
    for trial in chosen:
        its_turn = trial.file == bool(len(part) % 2) or trial.fault in IN_FILES_ONLY
        if trial.setup.layout == "slice" and its_turn:
            key = (trial.half, trial.family) if trial.fault == "sound" else trial.fault
            part.setdefault(key, trial)
    return [
        replace(trial, setup=replace(trial.setup, views=min(trial.setup.views, 60)))
        for trial in part.values()
    ]


def attempt(trial: Trial, options: argparse.Namespace) -> Outcome:
    images: dict[str, Array] = {}
    row = score(build(trial, options.cache), options.device, images=images, svmbir=options.svmbir)
    return row, {key: report.thumbnail(image) for key, image in images.items()}


def outcomes(chosen: list[Trial], options: argparse.Namespace) -> Iterator[Outcome]:
    """The largest come first, so that the workers end together."""
    order = sorted(chosen, key=lambda t: -t.setup.views * t.setup.rows * t.setup.columns**2)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # the workers inherit these
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(functools.partial(attempt, options=options), order)


def main() -> None:
    options, chosen = parsed()
    earlier = json.loads(options.against.read_text()) if options.against else None
    options.output.mkdir(parents=True, exist_ok=True)
    start, done, images = time.perf_counter(), {}, {}
    for row, pictures in outcomes(chosen, options):
        done[row["name"]], images[row["name"]] = row, pictures
        if len(done) % 50 == 0:
            print(f"{len(done)} of {len(chosen)}, {time.perf_counter() - start:.0f} s", flush=True)
    rows = [done[trial.name] for trial in chosen]
    lines = ",\n".join(map(json.dumps, rows))
    (options.output / f"{options.name}.json").write_text(f"[\n{lines}\n]\n")

    parts = []
    for half in HALVES:
        if own := [row for row in rows if row["half"] == half]:
            parts += [f"## The {half} half, seed {options.seed}\n", report.summary(own)]
            if earlier is not None:
                parts.append(report.comparison(own, earlier))
            report.draw_worst(own, images, options.output / f"{options.name}-{half}.png")
            sound = [row for row in own if row["fault"] == "sound"]
            report.draw_stated(sound, options.output / f"{options.name}-{half}-stated.png")
    text = "\n".join([*parts, f"{len(rows)} scans in {time.perf_counter() - start:.0f} s.\n"])
    (options.output / f"{options.name}.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
