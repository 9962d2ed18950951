import itertools
import os
import subprocess
import sys
import time

import psutil
import pytest

from gridfence_shared import parallel
from gridfence_shared.errors import InputError
from gridfence_shared.parallel import map_ordered
from gridfence_shared.text import read_text
from tests.support.dask_cluster import DaskCluster
from tests.support.processes import free_port


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("dask"), workers=1) as cluster:
        yield cluster


@pytest.fixture(params=["this process", "processes", "cluster"])
def where(request):
    if request.param == "cluster":
        return {"scheduler": request.getfixturevalue("cluster").address}
    return {"workers": 1 if request.param == "this process" else 2}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(parallel, "CLUSTER_PATIENCE_S", 3)


def test_results_come_in_order_and_jobs_arrive_as_they_were_sent(where):
    jobs = [(abs, -1), "text", [1, {"a": 2}], None, None, *range(20)]

    assert list(map_ordered(repr, jobs, **where)) == [repr(job) for job in jobs]


def test_an_endless_stream_is_read_only_a_little_ahead(where):
    jobs = itertools.count()

    assert list(itertools.islice(map_ordered(abs, jobs, **where), 3)) == [0, 1, 2]
    assert next(jobs) < 10


def test_a_jobs_own_error_reaches_the_caller(where, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        list(map_ordered(read_text, [tmp_path / "absent"], **where))


def test_workers_do_not_outlive_a_parent_that_is_killed():
    program = (
        "import time; from gridfence_shared.parallel import map_ordered\n"
        "for _ in map_ordered(time.sleep, [0, 200, 200], workers=2): print(flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        assert psutil.Process(parent.pid).children()
        parent.kill()

        parent.communicate(timeout=60)  # The pipe closes only when its last holder has gone.


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)

    with pytest.raises(InputError, match=r"\[dask\]"):
        list(map_ordered(abs, [1], scheduler="tcp://127.0.0.1:1"))


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{}", "pigeon://127.0.0.1:{}"])
def test_a_scheduler_that_is_not_there_is_explained(monkeypatch, address):
    monkeypatch.setattr(parallel, "CLUSTER_PATIENCE_S", 0.2)

    with pytest.raises(InputError, match="cannot connect"):
        list(map_ordered(abs, [1], scheduler=address.format(free_port())))


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(("lost", "cause"), [("scheduler", "was lost"), ("worker", "no workers")])
def test_losing_the_cluster_ends_the_run_instead_of_hanging(tmp_path, lost, cause):
    with DaskCluster(tmp_path, workers=1) as cluster:
        results = map_ordered(time.sleep, [0.2] * 20, scheduler=cluster.address)
        next(results)
        (cluster.scheduler if lost == "scheduler" else cluster.workers[0]).kill()

        with pytest.raises(InputError, match=cause):
            list(results)


@pytest.mark.slow
def test_workers_with_several_threads_are_refused(tmp_path):
    with DaskCluster(tmp_path, workers=0) as cluster:
        cluster.add_worker(threads=2)
        cluster.wait_for_workers()

        with pytest.raises(InputError, match="--nthreads 1"):
            list(map_ordered(os.strerror, [1], scheduler=cluster.address))
