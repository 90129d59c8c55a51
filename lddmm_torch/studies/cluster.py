"""Running on the workers of a Dask scheduler, which places the tasks and reruns those of a worker that dies."""

from __future__ import annotations

import itertools
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from lddmm_torch import __version__
from lddmm_torch.errors import InputError, InputWarning, RegistrationError
from lddmm_torch.studies.workers import AHEAD, Lost, T, Task, surviving

if TYPE_CHECKING:
    from distributed import Client, Future

    from lddmm_torch.images.uncertainty.ensemble import Mapper

_RECOUNT_SECONDS = 2  # workers come and go while a study runs


def _caller(version: str) -> Callable[[bytes, bytes], Any]:
    """What a worker runs. A nested function travels as code, so even a worker without the package can say so.

    Each call unpickles its own copy, since a worker's threads must not share a solver's buffers.
    """

    def call(function: bytes, argument: bytes) -> Any:
        import lddmm_torch

        if lddmm_torch.__version__ != version:
            raise ImportError(f"it has version {lddmm_torch.__version__}")
        return pickle.loads(function)(pickle.loads(argument))

    return call


class Cluster:
    def __init__(self, client: Client, address: str, device: str) -> None:
        self._client, self._address, self._device = client, address, device
        self._counted, self._threads = -float("inf"), -1
        self._priorities = itertools.count(0, -1)  # results are taken in order, but Dask prefers the newest task
        self._slots()

    def _slots(self) -> int:
        """The threads of all workers. Each time that there cease to be any, a warning says so."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            before, self._threads = self._threads, sum(self._client.nthreads().values())
            self._counted = time.monotonic()
            if before and not self._threads:
                message = f"{self._address} has no workers {'yet' if before < 0 else 'left'}; waiting for some to join"
                warnings.warn(message, InputWarning, stacklevel=1)
        return max(self._threads, 1)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        # With a key given, Dask need not hash the arguments.
        return self._client.submit(
            function, *arguments, key=f"lddmm-{uuid.uuid4().hex}", priority=next(self._priorities)
        )

    def _call(self, function: bytes | Future, argument: object) -> Future:
        return self._submit(_caller(__version__), function, pickle.dumps(argument))

    def _fetched(self, future: Future) -> Any:
        """Its result, with an eye on the workers: even a finished task's can die with the last of them."""
        outcome: futures.Future[Any] = futures.Future()

        def fetch() -> None:
            try:
                outcome.set_result(future.result())  # a timeout would break off the transfer of a large one
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=fetch, daemon=True).start()
        while not futures.wait([outcome], _RECOUNT_SECONDS).done:
            self._slots()
        return outcome.result()

    def _results(self, submit: Callable[[Any], Future], items: Iterable[Any], ahead: int) -> Iterator[Any]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        try:
            yield from surviving(submit, self._fetched, KilledWorker, items, lambda: ahead * self._slots())
        except (futures.CancelledError, ClosedClientError, CommClosedError):
            raise RegistrationError(f"{self._address}: lost the Dask scheduler; run the command again") from None
        except ImportError as error:
            cause = f"a worker cannot import lddmm_torch {__version__} ({error})"
            raise InputError(f"{self._address}: {cause}; install it on every machine") from None

    def run(self, tasks: Iterable[Task[T]], voxels: int) -> Iterator[T | Lost]:
        """As `Workers.run`. Whoever started the cluster has sized its workers, so `voxels` is not needed."""
        return self._results(lambda task: self._call(pickle.dumps(task), self._device), tasks, AHEAD)

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """For a large function and large results: it is sent once, and they are fetched one at a time."""
        # Scattered data would die with the workers that hold it. The scheduler can run a task again.
        sent = self._submit(bytes, pickle.dumps(function, pickle.HIGHEST_PROTOCOL))
        for result in self._results(lambda item: self._call(sent, item), items, 2):
            if isinstance(result, Lost):
                raise RegistrationError(f"{self._address}: {result.cause}")
            yield result


@contextmanager
def connect(address: str, device: str = "auto") -> Iterator[Cluster]:
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'lddmm_torch[cluster]'") from None
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        try:
            if not address.strip():  # Dask would start a cluster of its own
                raise ValueError("the address is empty")
            client = Client(address, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{address}: cannot reach a Dask scheduler there ({error})") from None
        with client:
            yield Cluster(client, address, device)


@contextmanager
def cluster_mapper(address: str) -> Iterator[Mapper]:
    """Yield a `map` that runs on the cluster."""
    with connect(address) as cluster:
        yield cluster.map
