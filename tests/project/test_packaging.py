import os
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from detector import record, write_exchange

import vardgpu as vg

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def test_environment_yml_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *listed, from_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    tools = [f"python{project['requires-python']}", "cxx-compiler", "pip"]
    assert listed == tools + project["dependencies"]
    assert from_pip == {"pip": [".[cuda12]"]}


def test_every_public_name_is_there():
    assert sorted(name for names in vg._HOMES.values() for name in names) == vg.__all__
    assert all(getattr(vg, name).__doc__ for name in vg.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "sdist", "git"])
def test_an_installed_copy_runs_outside_the_checkout(route, tmp_path):
    if route == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("not a git checkout")
        source = f"git+file://{ROOT}"
    else:
        run(sys.executable, "-m", "build", f"--{route}", "--outdir", tmp_path / "dist", ROOT)
        (source,) = (tmp_path / "dist").iterdir()
    if route == "wheel":
        assert "-py3-none-" in source.name
        assert "vardgpu/_native/cpu-baseline.so" in zipfile.ZipFile(source).namelist()
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", source)

    # -S leaves out the editable install's hook, so only the new copy can be found.
    paths = [tmp_path / "site", sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    options = {
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, paths))},
    }
    script = "from vardgpu._backends import sources as s; s.kernels(); print(s.native_path('.'))"
    assert run(sys.executable, "-S", "-c", script, **options).startswith(str(tmp_path / "site"))
    data = os.environ.get("VARDGPU_TEST_DATA")
    scan = (
        Path(data, "aps_tooth/tooth.h5") if data else write_exchange(tmp_path / "scan.h5", record())
    )
    run(sys.executable, "-S", "-m", "vardgpu", "recon", scan, "-o", "out.h5", **options)
    assert vg.load_result(tmp_path / "out.h5").converged
    options["env"]["VARDGPU_CPU"] = "baseline"
    assert "baseline" in run(sys.executable, "-S", "-m", "vardgpu", "doctor", **options)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["/bin/false", "g++ -D__builtin_convertvector=missing"])
def test_with_no_usable_compiler_the_package_needs_only_a_gpu(compiler, tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site"]
    run(*install, ROOT, env={**os.environ, "CXX": compiler})
    assert not list((tmp_path / "site").rglob("*.so"))
    paths = [tmp_path / "site", ROOT / "tests/ptx", sysconfig.get_path("purelib")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, paths))}
    # -S also hides the virtual environment, in which NVRTC is looked for.
    script = f"import site; site.PREFIXES[:] = [{sys.prefix!r}]; import sitecustomize\n"
    script += "from vardgpu._cli import main; main(['doctor'])"
    said = run(sys.executable, "-S", "-c", script, cwd=tmp_path, env=environment)
    assert "Install g++" in said
    assert "reconstruction: ok" in said
