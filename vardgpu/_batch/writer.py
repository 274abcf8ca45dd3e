"""A thread that writes one slab while the next is solved."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Writer:
    """One write is under way at a time; without `overlapping`, each is waited for at once."""

    def __init__(self, *, overlapping: bool) -> None:
        self._overlapping = overlapping
        self._thread = ThreadPoolExecutor(1, "vardgpu-writer")
        self._pending: Future[None] | None = None

    def submit(self, write: Callable[[], None]) -> None:
        self.wait()
        self._pending = self._thread.submit(write)
        if not self._overlapping:
            self.wait()

    def wait(self) -> None:
        """Raises the error that the last write met."""
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def check(self) -> None:
        """As `wait`, but only if the write has ended."""
        if self._pending and self._pending.done():
            self.wait()

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._thread.shutdown()  # a slab that is solved is kept, whatever stops the next
        if error is None:
            self.wait()
