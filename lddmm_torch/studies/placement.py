"""The choice between this machine and a cluster."""

from __future__ import annotations

from contextlib import AbstractContextManager, closing

from lddmm_torch.errors import InputError
from lddmm_torch.studies.cluster import connect
from lddmm_torch.studies.local import LocalWorkers
from lddmm_torch.studies.workers import Workers


def open_workers(
    scheduler: str | None, device: str, workers: int | None, threads: int | None
) -> AbstractContextManager[Workers]:
    """Those of a Dask scheduler, or else processes on this machine."""
    if scheduler is None:
        return closing(LocalWorkers(device, workers, threads))
    if workers or threads:
        raise InputError("--workers and --threads are for this machine; with --scheduler, the cluster sets them")
    return connect(scheduler, device)
