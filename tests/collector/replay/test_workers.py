"""The same results from local processes and from Dask, also when a worker is killed."""

from contextlib import closing
from functools import partial

import dask
import pytest
from distributed import LocalCluster

from idlecast.collector.replay import workers
from idlecast.collector.replay.one_host import ReplayOptions, replay_hosts
from idlecast.collector.replay.run import replay_fleet
from idlecast.runtime.errors import Failure
from tests.collector.replay.fleet import fleet, killing
from tests.support.waiting import free_port

OPTIONS = ReplayOptions(("now",), write_forecasts=True)
HOSTS = fleet(12)


def essence(results):
    return {result.host: result.error or (result.scores.table(), result.forecast_rows) for result in results}


@pytest.fixture(scope="module")
def expected():
    return essence(replay_hosts(OPTIONS, HOSTS))


def test_a_host_that_kills_its_process_fails_alone(expected):
    results = essence(workers.in_local_processes(partial(killing, OPTIONS, "h6", None), HOSTS, 2))
    assert list(results) == list(expected)
    assert "died" in results["h6"]
    assert results | {"h6": expected["h6"]} == expected


def test_only_a_few_hosts_are_read_ahead():
    endless = iter(HOSTS * 100)
    with closing(workers.in_local_processes(partial(replay_hosts, OPTIONS), endless, 1)) as results:
        next(results)
    assert len(list(endless)) > 1180


def test_dask_gives_the_same_results_though_a_worker_is_killed(expected, tmp_path):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"temporary-directory": str(tmp_path), "distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
    ):
        work = partial(killing, OPTIONS, "h6", str(killed := tmp_path / "killed"))
        assert essence(workers.on_dask(work, HOSTS, cluster.scheduler_address)) == expected
        assert killed.exists()
        on_cluster = replay_fleet(HOSTS, OPTIONS, scheduler=cluster.scheduler_address)
    assert on_cluster.table() == replay_fleet(HOSTS, OPTIONS).table()


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT_S", 0.2)
    with pytest.raises(Failure, match="no Dask scheduler answers"):
        replay_fleet(HOSTS, OPTIONS, scheduler=f"tcp://127.0.0.1:{free_port()}")
