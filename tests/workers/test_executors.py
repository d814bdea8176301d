import os
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest

from pymc_hybrid import EvidenceError
from pymc_hybrid.arrays import FunctionDensity
from pymc_hybrid.workers import dispatch, spread

OPEN = np.array([[-np.inf, np.inf]])


def evaluate(density, points, executor):
    with spread(density, cores=1, executor=executor) as spread_density:
        return [spread_density(points, gradient=gradient) for gradient in (False, True, False)]


class Elsewhere(Executor):
    """Runs each task as a worker in another process would: with none of the caller's objects."""

    def submit(self, function, /, *args):
        future = Future()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dispatch, "originals", {})
            future.set_result(function(*cloudpickle.loads(cloudpickle.dumps(args))))
        return future


def test_each_thread_loads_its_own_copy_once(probe, points):
    density = probe()
    expected, method = evaluate(density, points, None), type(density).__call__
    with ThreadPoolExecutor(3) as executor:
        np.testing.assert_equal(evaluate(density, points, executor), expected)
    loads = density.read("loads")
    assert 1 < len(loads) == len(set(loads)) <= 3
    assert type(density).__call__ is method


def test_threads_take_turns_at_a_density_that_cannot_be_copied(probe, points):
    lock = threading.Lock()
    density = probe(lambda points: lock.locked())
    with ThreadPoolExecutor(3) as executor:
        found = evaluate(density, points, executor)
    np.testing.assert_equal(found, evaluate(density, points, None))
    assert not dispatch.originals


@pytest.mark.slow
def test_threads_are_safe_with_a_pytensor_function(points):
    pytensor = pytest.importorskip("pytensor")
    x = pytensor.tensor.vector(dtype="float64")
    function = pytensor.function([x], -(x**2).sum(), mode="FAST_COMPILE")
    with ThreadPoolExecutor(4) as executor:
        found = evaluate(FunctionDensity(function, None, False, OPEN), points, executor)
    np.testing.assert_allclose(found[2][0], -(points**2).sum(axis=1))


def test_a_density_that_cannot_be_pickled_is_named_as_the_cause(probe, points):
    lock = threading.Lock()
    with pytest.raises(EvidenceError, match=r"cannot be pickled.*lock"):
        evaluate(probe(lambda points: lock.locked()), points, Elsewhere())


@pytest.mark.slow
def test_a_density_that_workers_cannot_load_is_named_as_the_cause(points):
    class NeedsAPackage:
        def __reduce__(self):
            return __import__, ("a_package_that_the_workers_lack",)

        def __call__(self, point):
            return 0.0

    with pytest.raises(EvidenceError, match=r"(?s)could not load.*workers_lack"):
        evaluate(FunctionDensity(NeedsAPackage(), None, False, OPEN), points, Elsewhere())


def test_an_exception_cancels_the_rest_and_leaves_the_executor_usable(probe, points):
    density = probe(lambda chunk: 1 / 0 if (chunk == points[0]).any() else time.sleep(0.05))
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(ZeroDivisionError):
            evaluate(density, points, executor)
        assert executor.submit(abs, -1).result() == 1
    assert len(density.read("calls")) < 60


def test_an_executor_that_was_shut_down_is_reported(probe, points):
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.raises(EvidenceError, match="shut down"):
        evaluate(probe(), points, executor)


@pytest.mark.slow
def test_the_executor_of_a_closed_dask_client_is_reported(probe, points, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.Client(n_workers=1, host="127.0.0.1", protocol="tcp", **options) as client:
        executor = client.get_executor()
    with pytest.raises(EvidenceError, match="shut down"):
        evaluate(probe(), points, executor)


def test_tasks_that_were_cancelled_are_reported_rather_than_awaited(probe, points):
    class Cancelling(Executor):
        def submit(self, function, /, *args):
            future = Future()
            future.cancel()
            return future

    with pytest.raises(EvidenceError, match="shut down"):
        evaluate(probe(), points, Cancelling())


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits_though_a_worker_dies(probe, points, tmp_path):
    distributed = pytest.importorskip("distributed")
    expected = evaluate(probe(), points, None)
    death = tmp_path / "death"

    def die_once(chunk):
        if (chunk == points[500]).any() and not death.exists():
            death.write_text(str(os.getpid()))
            os._exit(1)

    density = probe(die_once)
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        found = evaluate(density, points, client.get_executor())
        client.wait_for_workers(2)  # Its replacement has started, and so can be stopped cleanly.
    np.testing.assert_equal(found, expected)
    assert int(death.read_text()) != os.getpid()
    loads = density.read("loads")
    assert 2 <= len(loads) == len(set(loads)) <= 3
