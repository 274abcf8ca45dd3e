"""On a CUDA workstation: our fused pair against ASTRA's, whole reconstructions, and idle time.

It writes gpu.md, the report to send us, with the same as JSON and a plot.

Both keep their data on the device, and the clock is read only when the device is idle. ASTRA's
pair projects the mean alone, and interpolates. With --device cpu the same steps run on the CPU,
where ASTRA has only the 2D case.
"""

import functools
import json
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from common import arguments, cone_scanner, nrmse, paper_scanner, race, table
from matplotlib.figure import Figure
from peers import astra_geometries

import vardgpu as vg
from vardgpu._backends import select, to_host
from vardgpu._backends.base import Backend
from vardgpu._cli.doctor import examine
from vardgpu._geometry.grid import lattice_of

COLUMNS = {
    "ours": "our pair, s",
    "astra": "ASTRA's, s",
    "astra on": "which ran on",
    "difference": "relative difference",
    "fbp": "FBP, s",
    "vard": "VARD, s",
    "idle": "device idle in VARD, s",
    "idle share": "idle, %",
    "passes": "passes",
    "error": "NRMSE, %",
}


def cases(quick: bool) -> dict[str, tuple[Any, vg.Grid]]:
    side, cones = (32, (12, 16)) if quick else (512, (256, 512))
    stack = vg.ParallelBeam(
        np.linspace(0, np.pi, 3 * side // 2, endpoint=False), columns=side, rows=side // 8
    )
    return {
        "fan, one slice": paper_scanner(side // 2),
        "parallel stack": (stack, stack.default_grid()),
        **{f"cone, {n}³": cone_scanner(n, n) for n in cones},
    }


def astra_pair(
    backend: Backend, geometry: Any, grid: vg.Grid, image: Any
) -> tuple[Callable[[], None], Any, str] | None:
    """A function that runs the pair, the array that it projects into, and where it runs."""
    import astra

    on_gpu = backend.name != "cpu" and astra.use_cuda()  # without this guard its 3D calls abort
    if not on_gpu and geometry.rows is not None:
        return None
    scanner, volume = astra_geometries(geometry, grid)
    if on_gpu:
        astra.set_gpu_index(int(backend.name[5:]))
    interface = astra.projector3d if geometry.rows else astra.projector
    direct = hasattr(interface, "direct_FP")  # older versions take only the host's arrays
    place = backend.upload if on_gpu and direct else np.ascontiguousarray
    kind = "cuda3d" if geometry.rows else "cuda" if on_gpu else "line_fanflat"
    projector = astra.create_projector(kind, scanner, volume)
    source = place(image[:, ::-1] if geometry.rows else image)
    rays, back = place(np.zeros(astra.geom_size(scanner), np.float32)), place(np.zeros_like(image))
    matrix = None if direct else astra.OpTomo(projector)

    def run() -> None:
        (matrix.FP if matrix else functools.partial(interface.direct_FP, projector))(
            source, out=rays
        )
        (matrix.BP if matrix else functools.partial(interface.direct_BP, projector))(rays, out=back)

    return run, rays, "CPU" if not on_gpu else "GPU" if direct else "GPU, with copies"


def idle_time(backend: Backend, run: Callable[[], object]) -> dict[str, float]:
    """The time in which no kernel ran, by a GPU's own events. Transfers count as idle."""
    spans = []
    mark: Callable[[], Any] = time.perf_counter
    if backend.name != "cpu":
        import cupy

        def mark() -> Any:
            event = cupy.cuda.Event()
            event.record()
            return event

    def timed(method: Callable[..., None]) -> Callable[..., None]:
        def call(*args: Any, **named: Any) -> None:
            before = mark()
            method(*args, **named)
            spans.append((before, mark()))

        return call

    kind = type(backend)
    names = ["_run"] + ["project"] * (backend.name == "cpu")  # a GPU's projectors go through _run
    with mock.patch.multiple(kind, **{name: timed(getattr(kind, name)) for name in names}):
        start = time.perf_counter()
        run()
        backend.synchronize()
        whole = time.perf_counter() - start
    if backend.name == "cpu":
        busy = sum(after - before for before, after in spans)
    else:
        with backend.active():
            busy = sum(cupy.cuda.get_elapsed_time(*span) for span in spans) / 1e3
    return {"idle": whole - busy, "idle share": 100 * (1 - busy / whole)}


def measure(device: str, geometry: Any, grid: vg.Grid, rounds: int) -> dict[str, Any]:
    backend, projector = select(device), vg.Projector(geometry, grid, device)
    radius = np.sqrt(sum((axis / lattice_of(grid).radius) ** 2 for axis in grid.coordinates()[-2:]))
    smooth = np.broadcast_to(np.cos(np.pi / 2 * radius.clip(0, 1)) ** 2, grid.shape).astype(
        np.float32
    )
    with backend.active():
        image = backend.upload(smooth)
        runners: dict[str, Any] = {
            "ours": lambda: projector.back_pair(projector.forward_pair(image, image)[0])
        }
        peer = astra_pair(backend, geometry, grid, smooth)
        if peer:
            runners["astra"] = peer[0]
        found: dict[str, Any] = race(runners, rounds, backend.synchronize)
        if peer:  # both must have done the same job
            theirs, ours = to_host(peer[1]), to_host(projector.forward(image))
            theirs = theirs.transpose(1, 0, 2) if geometry.rows else theirs
            found["difference"] = float(np.linalg.norm(theirs - ours) / np.linalg.norm(ours))
            found["astra on"] = peer[2]
    truth = 4 / (2 * lattice_of(grid).radius) * vg.phantom(grid, "inserts")
    scan = vg.simulate(truth, geometry, grid, photons=1e4, device=device)
    for method in ("fbp", "vard"):
        start = time.perf_counter()
        result = vg.reconstruct(scan, grid, method=method, device=device, progress=False)
        found[method] = time.perf_counter() - start
    # Another run, since the events take some of the host's time.
    found |= idle_time(backend, lambda: vg.reconstruct(scan, grid, device=device, progress=False))
    return found | {"passes": result.passes, "error": nrmse(result.mean, truth)}


def main() -> None:
    parser = arguments(__doc__)
    parser.set_defaults(device="cuda")
    options = parser.parse_args()
    try:
        hardware = select(options.device).describe()
    except vg.DeviceError as error:
        parser.error(str(error))
    seconds = {
        name: measure(options.device, *scanner, 1 if options.quick else 5)
        for name, scanner in cases(options.quick).items()
    }
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "gpu.json").write_text(
        json.dumps({"device": options.device, "hardware": hardware, "seconds": seconds}, indent=1)
    )

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for shift, key in ((-0.2, "ours"), (0.2, "astra")):
        axes.bar(
            np.arange(len(seconds)) + shift,
            [case.get(key, np.nan) for case in seconds.values()],
            0.4,
            label=key,
            log=True,
        )
    axes.set(
        xticks=range(len(seconds)),
        xticklabels=list(seconds),
        ylabel="seconds for a pair",
        title=hardware.split(";")[0],
    )
    axes.legend()
    figure.savefig(options.output / "gpu.png")
    rows = [[name, *(case.get(key, "") for key in COLUMNS)] for name, case in seconds.items()]
    checks: list[str] = []
    examine(checks.append)
    report = "\n".join(["```", *checks, "```", "", table(["case", *COLUMNS.values()], rows)])
    (options.output / "gpu.md").write_text(report)
    print(report)


if __name__ == "__main__":
    main()
