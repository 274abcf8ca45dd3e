"""Awkward machines under the real CuPy. Each runs in a process of its own, with its own GPUs."""

import os
import subprocess
import sys

import pytest

START = """
import logging, mockcuda, numpy as np, vardgpu as vg
geometry = vg.ParallelBeam(np.linspace(0, np.pi, 6, endpoint=False), columns=64, rows=32)
grid = vg.Grid((32, 64, 64))
def project(device):
    return vg.Projector(geometry, grid, device).forward(np.ones(grid.shape))
def batch(**options):
    vg.simulate(0.02 * vg.phantom(grid), geometry, grid, photons=1e4, device="cpu").save("scan.h5")
    options = {"device": "cuda", "strength": 2, "max_passes": 1, **options}
    return vg.reconstruct_files("scan.h5", "out.h5", **options)[0].status
"""


@pytest.fixture
def run(tmp_path):
    def in_new_process(script, **machine):
        settings = {f"MOCK_GPU_{name.upper()}": str(value) for name, value in machine.items()}
        done = subprocess.run(
            [sys.executable, "-c", START + script],
            env={**os.environ, **settings},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr[-2000:]
        return done.stdout.strip(), done.stderr

    return in_new_process


def test_a_second_gpu_is_used_without_opening_the_first(run):
    script = "project('cuda:1'); print(mockcuda.contexts())"
    assert run(script, count=2, busy=0)[0] == "[1]"


def test_unlike_gpus_each_get_their_own_code(run):
    """They cut rays into different numbers of parts, so their sums round differently."""
    script = "print(max(abs(project(f'cuda:{k}') - project('cpu')).max() for k in (0, 1)) / 64)"
    assert float(run(script, count=2, cc="89,75", processors="8,2")[0]) < 1e-6


@pytest.mark.parametrize("machine", [{"busy": 0}, {"cc": 61}])
def test_a_busy_or_old_gpu_works_or_is_explained(run, machine):
    script = """
try: project("cuda"); print("works")
except vg.DeviceError as error: print(error)
project("auto")
"""
    said = run(script, **machine)[0]
    assert ("nvidia-smi" in said) if "busy" in machine else (said == "works" or "cuda12" in said)


def test_the_pools_limit_is_planned_for(run):
    script = "import cupy; cupy.get_default_memory_pool().set_limit(8 << 20); print(batch())"
    said, logged = run(script)
    assert (said, "ran out" in logged) == ("done", False)


def test_a_retry_has_the_pools_memory_back(run):
    script = """
import cupy
runtime, honest = cupy.cuda.runtime, cupy.cuda.runtime.memGetInfo
def hopeful():
    return 64 << 20, 64 << 20
runtime.memGetInfo = hopeful
print(batch())
"""
    said, logged = run(script, memory="5MiB")
    assert (said, "ran out" in logged) == ("done", True)


def test_device_arrays_get_the_checks_that_host_arrays_do(run):
    script = """
import cupy
scan = vg.simulate(cupy.zeros(grid.shape), geometry, grid, photons=10)
try: vg.Scan(cupy.asarray(scan.counts), cupy.zeros(geometry.shape), geometry)
except vg.InputError: print("refused")
"""
    assert run(script)[0] == "refused"


def test_every_kernel_runs():
    import cupy
    from kernel_tour import exercise_every_kernel

    assert cupy.__name__ == "cupy"
    exercise_every_kernel()
