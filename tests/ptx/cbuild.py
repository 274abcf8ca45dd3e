"""Compiles C text into a library, and keeps it in a temporary folder."""

import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

FLAGS = (
    *("-O1", "-march=native", "-shared", "-fPIC", "-w", "-U_FORTIFY_SOURCE"),
    *("-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-fno-math-errno"),
)


def cache_folder():
    """MOCK_GPU_CACHE, or a folder of this user's own, since code is loaded from it."""
    usual = Path(tempfile.gettempdir(), f"ptx-on-cpu-{os.getuid()}")
    folder = Path(os.environ.get("MOCK_GPU_CACHE") or usual)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user: set MOCK_GPU_CACHE.")
    return folder


def build(source):
    """The path of the library. Its C text is kept beside it, for reading."""
    digest = hashlib.sha256(repr((source, FLAGS)).encode()).hexdigest()[:24]
    library = cache_folder() / f"{digest}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as drafts:
            text, draft = Path(drafts, "module.c"), Path(drafts, "module.so")
            text.write_text(source)
            text = text.replace(library.with_suffix(".c"))
            done = subprocess.run(
                ["gcc", *FLAGS, text, "-o", draft, "-lm"], capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(f"gcc failed on {text}:\n{done.stderr[:2000]}")
            draft.replace(library)
    return library
