"""The groups of flags that commands share. A flag that is not given is None."""

from collections.abc import Callable
from typing import Any

import click

from .._errors import InputError

Decorator = Callable[[Any], Any]


class _Numbers(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """One number, or several with commas between; or one of `words`."""

    def __init__(self, kind: type, name: str, words: tuple[str, ...] = ()) -> None:
        self._kind, self.name, self._words = kind, name, words

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value in self._words:
            return value
        try:
            numbers = [self._kind(part) for part in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not {self.name}.", param, ctx)
        return numbers[0] if len(numbers) == 1 else numbers


def _group(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _flag(name: str, kind: Any, text: str, metavar: str | None = None) -> Decorator:
    kind = click.Choice(kind) if isinstance(kind, list) else kind
    return click.option(f"--{name}", type=kind, help=text, metavar=metavar)


def _switch(name: str, text: str) -> Decorator:
    return click.option(f"--{name}/--no-{name}", default=None, help=text)


device = _group(
    click.option("--device", default="auto", show_default=True, help="auto, cpu, cuda or cuda:N."),
    _switch("progress", "Show a bar [on a terminal]."),
)
batch = _group(
    _flag("memory", str, "For each process, like 8GB [most of what is free].", "SIZE"),
    _flag("workers", int, "Start this many local Dask processes, one for each GPU."),
    _flag("scheduler", str, "Join this Dask scheduler.", "ADDRESS"),
    _flag("checkpoint-every", float, "Between solver checkpoints [120].", "SECONDS"),
    click.option("--overwrite", is_flag=True, help="Replace results of other input or settings."),
    click.option("--tiff", is_flag=True, help="Also write the mean and std as TIFF."),
)
grid = _group(
    _flag("grid", _Numbers(int, "N|Y,X|Z,Y,X"), "Voxels across [the detector's columns]."),
    _flag("voxel-size", _Numbers(float, "S|Z,Y,X"), "In mm [so as to cover the field of view]."),
)
solving = _group(
    grid,
    _flag("method", ["vard", "mle", "map", "reweighted-l2", "sbl", "fbp"], "[vard]"),
    _flag("prior", str, "overcomplete, complete, identity, or a SciPy .npz matrix [overcomplete]."),
    _flag("neighbours", str, "The prior's offsets, like '0,1 1,0 1,1'.", "OFFSETS"),
    _flag("boundary", str, "zero or free, or one for each axis like free,zero,zero."),
    _flag(
        "strength", _Numbers(float, "auto|K", ("auto",)), "Of the prior; 1 is the paper's [auto]."
    ),
    _flag("solver", ["fast", "paper"], "[fast]"),
    _flag("oversample", int, "Solve on a grid this many times finer [1]."),
    _flag("pad", _Numbers(float, "auto|F", ("auto",)), "Solve on a grid this much wider [auto]."),
    _flag("max-passes", int, "Stop after this much work."),
    _flag("reference-attenuation", float, "The unit of beta, delta and epsilon [estimated]."),
    _flag("beta", float, "MAP's weight."),
    _flag("delta", float, "MAP's edge size."),
    _flag("epsilon", float, "Reweighted l2's floor."),
    _flag("probes", int, "SBL's probing vectors [64]."),
    _flag("filter", str, "FBP's: ramp, shepp-logan, cosine, hamming or hann [ramp]."),
)
reading = _group(
    click.option(
        "--config",
        "--geometry",
        "config",
        metavar="FILE",
        help="TOML with any of the options below.",
    ),
    _flag("rows", str, "Detector rows to use.", "START:STOP"),
    _flag("views", str, "Views to use.", "START:STOP[:STEP]"),
    _flag("bin", int, "Sum squares of this many pixels a side."),
    _flag("center", float, "The axis's column in the file, from 0 [estimated]."),
    _flag("gain", float, "Detector units for each photon [estimated]."),
    _flag("air", float, "What air transmits; 1 trusts the flats [estimated]."),
    _flag("kind", ["raw", "transmission", "log"], "What the frames hold [recognised]."),
    _switch("rings", "Suppress rings [on]."),
    _switch("spots", "Leave out bright spots [on]."),
    _flag("flats", str, "From another file, folder or wildcard; or a constant.", "FILE|LEVEL"),
    _flag("darks", str, "As --flats.", "FILE|LEVEL"),
    _flag("angles", str, "A text file, or degrees as START:STOP[:inclusive].", "FILE|RANGE"),
    _flag("angle-unit", ["degrees", "radians"], "Replaces what the file says."),
    _flag("beam", ["parallel", "fan", "cone"], "[parallel]"),
    _flag("pixel-size", _Numbers(float, "S|HEIGHT,WIDTH"), "In mm."),
    _flag("source-distance", float, "From the axis, in mm."),
    _flag("detector-distance", float, "From the axis, in mm."),
    _flag("center-row", float, "The row level with the source [the middle]."),
    _flag("pitch", float, "A helix's rise in one turn, in mm."),
    _flag("axis-tilt", float, "For laminography, in degrees."),
    _flag(
        "detector-tilt", _Numbers(float, "A,B,C"), "About its normal, rows and columns, in degrees."
    ),
    _switch("curved", "The fan's detector is an arc about the source."),
    _flag("entry", str, "Which scan, in a file with several.", "PATH"),
    *(
        _flag(f"{name}-path", str, f"The {what}, inside the HDF5 file.", "PATH")
        for name, what in (
            ("data", "frames"),
            ("flat", "flats"),
            ("dark", "darks"),
            ("angle", "angles"),
            ("key", "image keys"),
        )
    ),
    _flag("axes", str, "The frames' axis order [theta:y:x]."),
    _flag("pattern", str, "Which TIFF files in the folder are views, like 'proj_*.tif'."),
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as the Python functions take them."""
    from .._io.options import tilts_in_radians

    found = tilts_in_radians({name: value for name, value in options.items() if value is not None})
    for name in ("flats", "darks"):
        if name in found and found[name].replace(".", "", 1).isdigit():
            found[name] = float(found[name])
    if {"neighbours", "boundary"} & found.keys() or found.get("prior", "").endswith(".npz"):
        usual = "complete" if found.get("method") == "sbl" else "overcomplete"
        found["prior"] = _prior(
            found.get("prior", usual), found.pop("neighbours", None), found.pop("boundary", None)
        )
    return found


def _prior(name: str, neighbours: str | None, boundary: str | None) -> Any:
    import scipy.sparse

    from .._operators.priors import CompletePrior, OvercompletePrior, SparsePrior

    if name not in ("complete", "overcomplete") and (neighbours or boundary):
        raise InputError(
            "--neighbours and --boundary are for the complete and overcomplete priors."
        )
    try:
        if name.endswith(".npz"):
            return SparsePrior(scipy.sparse.load_npz(name))
        offsets = [
            [int(step) for step in offset.split(",")] for offset in (neighbours or "").split()
        ]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the prior {neighbours or name!r}: {error}") from None
    sides = boundary.split(",") if boundary and "," in boundary else boundary
    return (CompletePrior if name == "complete" else OvercompletePrior)(
        offsets or None, boundary=sides
    )
