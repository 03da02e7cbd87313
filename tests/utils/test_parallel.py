import operator
import os
import threading
from functools import partial

import dask
import pytest
from distributed import Client, LocalCluster

from gammapy_scanclust.utils import parallel
from gammapy_scanclust.utils.parallel import run_tasks
from tests.survey.inputs import contents, survey

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture
def adaptive(tmp_path):
    """A client of a cluster that has no worker until there is a task."""
    options = {"threads_per_worker": 1, "local_directory": os.fspath(tmp_path), **LOOPBACK}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=0, processes=False, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        local.adapt(minimum=0, maximum=2, interval="50ms", wait_count=1)
        # Closing the client turns a wait that would never end into a failure.
        watchdog = threading.Timer(120, client.close)
        watchdog.start()
        yield client
        watchdog.cancel()


def test_an_adaptive_cluster_starts_from_no_worker(adaptive, tmp_path):
    survey(tmp_path / "cluster", client=adaptive)
    assert contents(tmp_path / "cluster") == contents(survey(tmp_path / "serial").folder)
    # Nothing is left on the cluster, so it can shrink to nothing and start again.
    for _ in range(2400):
        if not adaptive.nthreads():
            break
        threading.Event().wait(0.05)
    assert not adaptive.nthreads()
    assert dict(run_tasks(operator.mul, 3, [1, 2], client=adaptive)) == {0: 3, 1: 6}


def test_data_may_be_lost_any_number_of_times_while_tasks_finish(adaptive, monkeypatch):
    monkeypatch.setattr(parallel, "DASK_ATTEMPTS", 2)
    submit, scatter, submitted = adaptive.submit, adaptive.scatter, []

    def send(*arguments, **options):
        submitted.clear()
        return scatter(*arguments, **options)

    def lose_all_but_the_first(function, *arguments, **options):
        future = submit(function, *arguments, **options)
        if function is operator.mul:
            submitted.append(future)
            if len(submitted) > 1:
                future.cancel()
        return future

    monkeypatch.setattr(adaptive, "scatter", send)
    monkeypatch.setattr(adaptive, "submit", lose_all_but_the_first)
    results = sorted(run_tasks(operator.mul, 3, range(4), client=adaptive))
    assert results == [(0, 0), (1, 3), (2, 6), (3, 9)]


def test_a_cluster_that_never_keeps_the_data_is_given_up(adaptive, monkeypatch):
    def no_worker(*arguments, **options):
        raise TimeoutError("No valid workers found")

    monkeypatch.setattr(adaptive, "scatter", no_worker)
    with pytest.raises(RuntimeError, match="lost 2 tasks 5 times"):
        list(run_tasks(operator.mul, 3, [1, 2], client=adaptive))


@pytest.mark.parametrize("n_threads", [0, 1, 3])
@pytest.mark.parametrize("failing", [0, 19])
def test_helpers_finish_every_call_and_raise_its_error(n_threads, failing):
    done = []
    with parallel.helpers(n_threads) as hand_over:
        for k in range(20):
            hand_over(partial(done.append, k))
    assert sorted(done) == list(range(20))
    with pytest.raises(ZeroDivisionError), parallel.helpers(n_threads) as hand_over:
        for k in range(20):
            hand_over(partial(operator.truediv, 1, k - failing))
