"""The progress bar."""

import contextlib
import math
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, unit: str, label: str | None = None
) -> Iterator[Callable[[float], object]]:
    """Yields a function that takes the work done so far."""
    from tqdm import tqdm

    with tqdm(
        total=total, unit=unit, desc=label, disable=wanted if wanted is None else not wanted
    ) as bar:
        yield lambda done: bar.update(max(math.floor(done) - bar.n, 0))
