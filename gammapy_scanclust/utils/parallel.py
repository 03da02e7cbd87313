"""Many tasks over one shared data set: in turn, in threads, or on a Dask cluster.

Threads, unlike processes, hold the data once, and the compiled kernels release the GIL.
"""

import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

from tqdm import tqdm

from .checks import positive_integer

Results = Iterator[tuple[int, Any]]
# How often in a row the data are sent to a cluster that loses them before any task finishes.
DASK_ATTEMPTS = 5
# Work that is mostly quick shows its progress only after this many seconds.
PROGRESS_DELAY = 2.0


def with_progress(items: Any, label: str) -> Any:
    """The ``items``, with a bar once they have taken `PROGRESS_DELAY`, if there is a ``label``."""
    return tqdm(items, label, delay=PROGRESS_DELAY) if label else items


@contextmanager
def helpers(n_threads: int) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """A function that hands a call over to other threads; with none, it makes the call itself.

    The block ends when all calls have, and raises their errors. Few calls wait at a time.
    """
    if n_threads < 1:
        yield operator.call
        return
    waiting: deque[Future] = deque()
    with ThreadPoolExecutor(n_threads) as pool:

        def hand_over(call: Callable[[], Any]) -> None:
            waiting.append(pool.submit(call))
            if len(waiting) > 2 * n_threads:
                waiting.popleft().result()

        yield hand_over
        for future in waiting:
            future.result()


def _in_threads(
    function: Callable[..., Any], shared: Any, items: Sequence[Any], n_jobs: int
) -> Results:
    """As `run_tasks`, in ``n_jobs`` threads."""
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
    """As `run_tasks`, on a Dask cluster. Tasks that it loses with a worker are sent again."""
    from distributed import KilledWorker, as_completed

    todo = dict(enumerate(items))
    attempts_in_vain = 0
    while todo:
        if attempts_in_vain == DASK_ATTEMPTS:
            raise RuntimeError(
                f"the Dask cluster lost {len(todo)} tasks {DASK_ATTEMPTS} times over"
            )
        attempts_in_vain += 1
        # Data can be sent only to a running worker. An adaptive cluster starts one only for a
        # task, and keeps it while it holds that task's result.
        worker_holder = client.submit(bytes, 1, pure=False)
        scattered = []
        futures = {}
        try:
            try:
                worker_holder.result()
                scattered = client.scatter([shared], broadcast=True, hash=False)
            except (CancelledError, KilledWorker, TimeoutError):  # The worker left meanwhile.
                continue
            for index, item in todo.items():
                futures[client.submit(function, scattered[0], item, pure=False)] = index
            for future in as_completed(futures, loop=client.loop):
                index = futures.pop(future)
                try:
                    result = future.result()
                except (CancelledError, KilledWorker):
                    continue
                del todo[index]
                attempts_in_vain = 0
                yield index, result
        finally:
            client.cancel([*futures, worker_holder, *scattered])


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
