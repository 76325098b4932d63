"""Reaching a Dask cluster, and the few ways in which work is handed to it.

Everything on a worker is the result of a deterministic task that goes back to the input files. Nothing is
scattered or changed in place, so the scheduler can compute again whatever a lost worker held.
"""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from importlib.machinery import ModuleSpec
from typing import Any, TypeAlias

from geochoice._errors import Advice, EstimationError, InputError, MissingExtraError, warn
from geochoice._options import options
from geochoice._typing import Client
from geochoice.weights._checks import argument

Future: TypeAlias = Any  # a distributed.Future; Dask is imported on first use

_LOOPBACK = "127.0.0.1"
_connected: ContextVar[Any] = ContextVar("client", default=None)


def _dask() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MissingExtraError("A cluster needs Dask: install the extra geochoice[distributed].") from error
    return distributed


@contextmanager
def connect(client: Client | str | None = None) -> Iterator[Client]:
    """Run the tiled fits and the bootstraps of a ``with`` block on one Dask cluster.

    Parameters
    ----------
    client
        A ``distributed.Client``, which is left open, or a scheduler's address such as
        ``"tcp://127.0.0.1:8786"``. By default a cluster of ``geochoice.options.threads`` processes is
        started on this machine, on loopback and with no dashboard, and stopped at the end of the block.

    Yields
    ------
    distributed.Client

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.options.threads = 1
    >>> with gc.distributed.connect() as client:
    ...     print(len(client.nthreads()), "worker")
    1 worker
    """
    import joblib

    with opened(client) as live, joblib.parallel_config(backend="dask", client=live, n_jobs=-1):
        token = _connected.set(live)
        try:
            yield live
        finally:
            _connected.reset(token)


@contextmanager
def opened(client: Any) -> Iterator[Any]:
    """A running client for what the user gave. Only what is started here is stopped here."""
    dask = _dask()
    client = _connected.get() if client is None else client
    with ExitStack() as stack:
        if client is None:
            client = stack.enter_context(_local_cluster())
        if isinstance(client, str | dask.deploy.Cluster):
            try:
                client = stack.enter_context(dask.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {client!r}: {error}. Give the address that "
                    "'dask scheduler' prints, such as 'tcp://127.0.0.1:8786'."
                ) from error
        if not isinstance(client, dask.Client):
            raise InputError(
                Advice("client must be a distributed.Client or", "--scheduler must be"),
                f" a scheduler's address, not {type(client).__name__}.",
            )
        if client.status != "running" or client.asynchronous:
            raise InputError("The client is closed or asynchronous. Pass an open, ordinary one.")
        if not client.nthreads():
            warn(
                "The scheduler has no workers yet. The work waits until one joins; start some with 'dask worker'."
            )
        try:
            yield client
        except dask.KilledWorker as error:
            raise EstimationError(
                "Several workers died on the same piece of work, most likely for lack of memory. Use a smaller ",
                argument("tile_size"),
                ", more workers, or more memory for each.",
            ) from error


@contextmanager
def _local_cluster() -> Iterator[Any]:
    workers = max(options.threads, 1)
    settings = {"GEOCHOICE_THREADS": "1", "GEOCHOICE_MEMORY_LIMIT_GB": str(options.memory_limit_gb)}
    with (
        _main_script_hidden(),
        _dask().LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # its health checks take any free port
            env=settings,
            silence_logs=logging.CRITICAL,  # a task's error reaches the caller as an exception
        ) as cluster,
    ):
        cluster.wait_for_workers(workers)
        yield cluster


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so that it needs no ``__main__`` guard.

    multiprocessing does not import a main module whose name ends in ``__main__``.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    package = spec.parent if spec else ""
    main.__spec__ = ModuleSpec(f"{package}.__main__".lstrip("."), None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _held(*, value: Any) -> Any:
    return value


def _piece(split: dict[int, Any], *, key: int) -> Any:
    return split[key]


class Workers:
    """A client's workers. Positional arguments may be futures; keywords are constants, passed untouched."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def submit(self, work: Callable[..., Any], *inputs: Any, near: str | None = None, **fixed: Any) -> Future:
        """``near`` is the worker to prefer while it lives."""
        place = {} if near is None else {"workers": [near], "allow_other_workers": True}
        return self.client.submit(partial(work, **fixed), *inputs, pure=False, **place)

    def share(self, value: Any) -> Future:
        """A large constant, sent once. It is a task too, so that the scheduler keeps it if a worker is lost."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.submit(_held, value=value)

    def map(self, work: Callable[..., Any], *inputs: Iterable[Any], **fixed: Any) -> list[Future]:
        return self.client.map(partial(work, **fixed), *map(list, inputs), pure=False)

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        return self.client.gather(list(futures))

    def collect(self, work: Callable[..., Any], *inputs: Iterable[Any], **fixed: Any) -> list[Any]:
        """Small results, in the order of the inputs, so that sums do not depend on who finishes first."""
        return self.gather(self.map(work, *inputs, **fixed))

    def total(self, work: Callable[..., Any], *inputs: Iterable[Any], **fixed: Any) -> Any:
        """For work that returns a tuple, each member's sum over the inputs."""
        return tuple(map(sum, zip(*self.collect(work, *inputs, **fixed), strict=True)))

    def regroup(self, splits: Sequence[Future], count: int) -> list[list[Future]]:
        """From dictionaries of pieces by destination, each destination's pieces."""
        pieces: list[list[Future]] = [[] for _ in range(count)]
        for split, keys in zip(splits, self.collect(list, splits), strict=True):
            for key in keys:
                pieces[key].append(self.submit(_piece, split, key=key))
        return pieces

    def homes(self, count: int) -> list[str | None]:
        """A worker for each tile: runs of neighboring tiles, in proportion to the workers' threads."""
        slots = [name for name, threads in sorted(self.client.nthreads().items()) for _ in range(threads)]
        return [slots[tile * len(slots) // count] if slots else None for tile in range(count)]
