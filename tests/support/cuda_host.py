"""Builds CUDA source for the host, through cuda_shim.h."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

from filelock import FileLock

from vardgpu._backends.sources import kernels

HERE = Path(__file__).parent
COMPILER = os.environ.get("CXX", "g++")
FLAGS = {
    "plain": ["-O2"],
    "sanitize": [
        "-O1",
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
    ],
    "races": ["-O1", "-fsanitize=thread"],
}


def _compile(*arguments):
    done = subprocess.run(
        [COMPILER, "-std=c++17", "-fPIC", *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@functools.cache
def build(source, mode, load=True):
    """A library with run_NAME for each kernel in the source. Builds are kept, by their content."""
    module = source.split('"')[1].removesuffix(".cu")
    entries = "".join(
        f"HOST_ENTRY({name})\n" for name, k in kernels().items() if k.module == module
    )
    text = (HERE / "cuda_shim.h").read_text() + source + entries
    hooks = HERE / "cuda_races.cpp"
    digest = hashlib.sha256((text + hooks.read_text() + str(FLAGS[mode])).encode()).hexdigest()[:20]
    folder = Path(tempfile.gettempdir()) / f"vardgpu-tests-{os.getuid()}"
    folder.mkdir(exist_ok=True)
    stem = folder / digest
    with FileLock(f"{stem}.lock"):
        if not Path(f"{stem}.so").exists():
            Path(f"{stem}.cpp").write_text(text)
            _compile(*FLAGS[mode], "-fno-strict-aliasing", "-c", f"{stem}.cpp", "-o", f"{stem}.o")
            linked = ["-O2", hooks] if mode == "races" else FLAGS[mode]
            _compile("-shared", "-Wl,-Bsymbolic", f"{stem}.o", *linked, "-o", f"{stem}.draft")
            os.replace(f"{stem}.draft", f"{stem}.so")
    return ctypes.CDLL(f"{stem}.so") if load else None


def errors_in(source):
    text = (HERE / "cuda_shim.h").read_text() + source
    command = [COMPILER, "-std=c++17", "-fsyntax-only", "-w", "-x", "c++", "-"]
    return subprocess.run(command, input=text, capture_output=True, text=True).stderr


def sanitizer_environment():
    """For a Python process that is to load the "sanitize" builds."""
    libraries = [
        subprocess.check_output([COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return {**os.environ, "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
