"""One trial's figures. Errors, coverage and contrast are in per cent."""

import dataclasses
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.ndimage
from common import nrmse

import vardgpu as vg

from .cases import Case
from .drawing import Array

Row = dict[str, Any]
OFF = {"stripes": 0, "hardening": 0, "outliers": False, "features": False}
OFF_IN_LOADING = {"rings": False, "spots": False, "air": 1}
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
NO_IMAGE = 100.0  # the error of a run that fails is that of an empty image


def score(
    case: Case,
    device: str = "auto",
    *,
    load: Mapping[str, Any] | None = None,
    images: dict[str, Array] | None = None,
    svmbir: bool = False,
    **options: Any,
) -> Row:
    """A row for JSON. `load` and `options` replace our defaults; `images` is filled if given."""
    trial, images = case.trial, {} if images is None else images
    row = {"name": trial.name, "family": trial.family, **dataclasses.asdict(trial)}
    row |= row.pop("setup") | dict.fromkeys(("error", "off", "fbp"), NO_IMAGE) | {"failures": []}
    images["truth"] = case.truth

    def defaults() -> None:
        start = time.perf_counter()
        scan = case.scan(**(load or {}))
        loaded = time.perf_counter()
        if trial.file and (center := getattr(scan.geometry, "center", None)) is not None:
            row["center_error"] = center - trial.setup.center
        result = vg.reconstruct(scan, case.grid, device=device, progress=False, **options)
        row.update(seconds=time.perf_counter() - loaded, load_seconds=loaded - start)
        row.update(measures(case, result), passes=float(result.passes))
        row.update(estimates=_scalars(result.estimates), settings=_scalars(result.settings))
        images["error"] = result.mean

    def corrections_off() -> None:
        scan = case.scan(**OFF_IN_LOADING)
        fbp = {
            name: vg.reconstruct(scan, case.grid, method="fbp", filter=name, device=device).mean
            for name in FILTERS
        }
        best = min(fbp, key=lambda name: nrmse(fbp[name], case.truth))
        row.update(fbp=nrmse(fbp[best], case.truth), fbp_filter=best)
        if case.feature is not None:
            row["fbp_contrast"], row["fbp_sigma"] = contrast(case, fbp["ramp"])
        images["fbp"] = fbp[best]
        images["off"] = vg.reconstruct(scan, case.grid, device=device, progress=False, **OFF).mean
        row["off"] = nrmse(images["off"], case.truth)
        if svmbir and trial.setup.layout == "slice":
            row["svmbir"] = _svmbir_best(case, scan)

    for run, key in ((defaults, "warnings"), (corrections_off, "warnings_off")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", vg.DataWarning)
            try:
                run()
            except Exception as error:  # reported, so that one scan does not end a long run
                row["failures"].append(f"{run.__name__}: {type(error).__name__}: {error}")
        said = (str(w.message) for w in caught if issubclass(w.category, vg.DataWarning))
        row[key] = list(dict.fromkeys(said))
    return row


def measures(case: Case, result: vg.Result) -> Row:
    """How good one image and its error bars are."""
    row = {"error": nrmse(result.mean, case.truth)}
    regions = {"coverage": case.truth > 0.01 * np.percentile(case.truth[case.truth > 0], 90)}
    if case.feature is not None:
        row["contrast"] = contrast(case, result.mean)[0]
        regions["feature_coverage"] = _marked(case.feature)
    if result.std is not None:
        error, std, inside = result.mean - case.truth, result.std, regions["coverage"]
        held = np.abs(error) <= 1.96 * std
        row |= {name: float(100 * held[region].mean()) for name, region in regions.items()}
        row["std_ratio"] = float(np.linalg.norm(std[inside]) / np.linalg.norm(error[inside]))
    if "error" in result.estimates:
        row["stated"] = 100 * result.estimates["error"]
        row["stated_range"] = [100 * end for end in result.estimates["error_range"]]
    return row


def contrast(case: Case, image: Array) -> tuple[float, float]:
    """The share of the feature that an image keeps, and its significance there in sigma.

    Near the feature, the image less the featureless truth is regressed on the feature and a level.
    The significance takes what is left, streaks included, for white noise.
    """
    assert case.feature is not None
    near = scipy.ndimage.maximum_filter(_marked(case.feature), 7)
    shown, pattern = (image - case.truth + case.feature)[near], case.feature[near]
    shown, pattern = shown - shown.mean(), pattern - pattern.mean()
    kept = float(shown @ pattern / (pattern @ pattern))
    return 100 * kept, float(kept * np.linalg.norm(pattern) / np.std(shown - kept * pattern))


def _marked(feature: Array) -> Array:
    return np.abs(feature) > 0.25 * np.abs(feature).max()


def _scalars(values: Mapping[str, Any]) -> Row:
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
    return {k: v for k, v in plain.items() if isinstance(v, int | float | str)}


def _svmbir_best(case: Case, scan: vg.Scan) -> float:
    from peers import best_on_lattice, svmbir_reconstruction

    def error(sharpness: int, snr: int) -> float:
        image = svmbir_reconstruction(scan, case.grid, sharpness=sharpness, snr_db=30 + 4 * snr)
        return nrmse(image, case.truth)

    return best_on_lattice(error, (0, 0), 6)[0]
