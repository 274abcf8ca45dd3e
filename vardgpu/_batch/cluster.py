"""Dask: a local cluster with one process for each GPU, or one that already runs."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from typing import Any

from .._backends import check_device
from .._backends.cuda import device_count
from .._backends.host import usable_cores
from .._errors import InputError, whole

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 20


@contextlib.contextmanager
def connected(workers: int | None, scheduler: Any, device: str) -> Iterator[Any]:
    """Yields a Client, or None to work in this process. A caller's Client is left open."""
    if workers is not None and scheduler is not None:
        raise InputError("Give workers to start a cluster, or scheduler to join one, but not both.")
    if workers is None and not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            "workers and scheduler need Dask: install this package with the extra [dask]."
        ) from None
    with contextlib.ExitStack() as stack:
        if workers is not None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="vardgpu-dask-"))
            scheduler = stack.enter_context(
                local_cluster(whole("workers", workers), device, folder)
            )
        try:
            client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
        yield stack.enter_context(client)


def worker_environments(workers: int, device: str) -> list[dict[str, str]]:
    """Each worker sees one GPU, as its device 0, or has its share of the CPU's threads."""
    check_device(device)
    gpus = 0 if device == "cpu" else device_count()
    if ":" in device or 0 < gpus < workers:
        raise InputError(
            f"workers={workers} with device={device!r}: each worker takes one of the {gpus} GPUs. "
            "Use no more workers than that, and choose GPUs with CUDA_VISIBLE_DEVICES."
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(index) for index in range(gpus)]
    threads = {"OMP_NUM_THREADS": str(max(usable_cores() // workers, 1))}
    return [
        {**threads, **({"CUDA_VISIBLE_DEVICES": names[k]} if gpus else {})} for k in range(workers)
    ]


def local_cluster(workers: int, device: str, folder: str) -> Any:
    """Everything in it listens on loopback only."""
    from distributed import Nanny, Scheduler, SpecCluster

    listening = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    # We plan memory ourselves; Dask's limit would kill a worker that is within that plan.
    options = {
        **listening,
        "nthreads": 1,
        "memory_limit": 0,
        "local_directory": folder,
        "silence_logs": logging.ERROR,
    }
    return SpecCluster(
        scheduler={"cls": Scheduler, "options": {**listening, "port": 0}},
        workers={
            k: {"cls": Nanny, "options": {**options, "env": environment}}
            for k, environment in enumerate(worker_environments(workers, device))
        },
        silence_logs=logging.ERROR,
    )
