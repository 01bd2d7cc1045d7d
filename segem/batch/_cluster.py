"""Making calls on a Dask cluster whose workers see the same files."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from segem._util import cause
from segem.batch._workers import Died
from segem.errors import FileError, InputError

_PATIENCE = 5  # seconds, for the scheduler to answer
_WORKER_PATIENCE = 60  # and for a first worker to join it


def on_cluster(
    calls: Sequence[Callable[..., Any]], address: str, *shared: Any
) -> Iterator[tuple[int, Any]]:
    """Yield (place, result) as the calls end. Dask repeats those of a worker that dies.

    Each call is given the `shared` arguments, which are sent only once.
    """
    try:
        import distributed
        from cloudpickle import dumps, loads  # which comes with it
    except ImportError:
        raise InputError(
            'a scheduler needs Dask; in the segem checkout, run: pip install ".[dask]"'
        ) from None
    logging.getLogger("distributed.client").setLevel(logging.ERROR)
    try:
        _knock(address)
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except Exception as error:  # a wrong address and a silent one raise different things
        raise FileError(f"{address}: no Dask scheduler answers there ({cause(error)})") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_PATIENCE)
        except TimeoutError:
            raise FileError(f"{address}: the scheduler has no workers") from None
        # As tasks, which Dask can repeat; what is scattered is lost with its worker.
        sent = [client.submit(loads, dumps(value), pure=False) for value in shared]
        places = {client.submit(call, *sent, pure=False): n for n, call in enumerate(calls)}
        for future in distributed.as_completed(list(places), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = Died(f"the cluster could not finish it: {' '.join(cause(error).split())}")
            yield places.pop(future), result


def _knock(address: str) -> None:
    """A client would wait for ever on a port that accepts it and then says nothing."""
    import asyncio  # slow to load, and of no use without a cluster
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Security
    from distributed.comm import connect

    async def greet() -> None:
        secured = Security().get_connection_args("client")  # from Dask's config, as a client's
        (await connect(address, timeout=_PATIENCE, **secured)).abort()

    with ThreadPoolExecutor(1) as thread:  # this one may have an event loop already, as in Jupyter
        thread.submit(asyncio.run, asyncio.wait_for(greet(), _PATIENCE + 1)).result()
