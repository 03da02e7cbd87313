"""Many tasks over one shared data set: in turn, in threads, or on a Dask cluster.

Threads, unlike processes, hold the data once, and the compiled kernels release the GIL.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from tqdm import tqdm

from .core.search import positive_integer

Results = Iterator[tuple[int, Any]]
# How often the data are sent again, after a cluster has lost every copy.
DASK_ATTEMPTS = 5


def _in_threads(
    function: Callable[..., Any], shared: Any, items: Sequence[Any], n_jobs: int
) -> Results:
    waiting = iter(enumerate(items))
    running: dict[Any, int] = {}
    with ThreadPoolExecutor(n_jobs) as pool:
        while True:
            # Few tasks are queued at a time, so results never pile up and an interrupt is quick.
            for index, item in islice(waiting, 2 * n_jobs - len(running)):
                running[pool.submit(function, shared, item)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


def _on_cluster(
    function: Callable[..., Any], shared: Any, items: Sequence[Any], client: Any
) -> Results:
    from distributed import KilledWorker, as_completed

    todo = dict(enumerate(items))
    for _ in range(DASK_ATTEMPTS):
        client.wait_for_workers(1)
        (remote,) = client.scatter([shared], broadcast=True, hash=False)
        futures = {client.submit(function, remote, item, pure=False): i for i, item in todo.items()}
        try:
            for future in as_completed(futures, loop=client.loop):
                index = futures.pop(future)
                try:
                    result = future.result()
                except (CancelledError, KilledWorker):
                    continue
                del todo[index]
                yield index, result
        finally:
            client.cancel([*futures, remote])
        if not todo:
            return
    raise RuntimeError(f"the Dask cluster lost {len(todo)} tasks {DASK_ATTEMPTS} times over")


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Sequence[Any],
    n_jobs: int = 1,
    client: Any = None,
    label: str = "",
) -> Results:
    """The index and ``function(shared, item)`` of each item, as they finish.

    A ``label`` turns the progress bar on.
    """
    if not items:
        return
    if client is not None:
        results = _on_cluster(function, shared, items, client)
    elif positive_integer("n_jobs", n_jobs) > 1:
        results = _in_threads(function, shared, items, n_jobs)
    else:
        results = ((index, function(shared, item)) for index, item in enumerate(items))
    yield from tqdm(results, total=len(items), desc=label, disable=not label)
