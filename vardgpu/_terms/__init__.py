"""What is learned with the image. Each term is one file, which is found by its `TERM`."""

import functools
import importlib
import pkgutil
from pathlib import Path

from .base import Term


@functools.cache
def all_terms() -> dict[str, type[Term]]:
    names = (found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = (importlib.import_module(f".{name}", __package__) for name in names)
    terms = sorted((m.TERM for m in modules if hasattr(m, "TERM")), key=lambda term: term.rank)
    return {term.name: term for term in terms}
