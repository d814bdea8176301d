import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_hybrid import EvidenceError
from pymc_hybrid.workers import spread

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="these tests fork"),
    # Other tests may have started JAX's threads, which these densities never touch.
    pytest.mark.filterwarnings("ignore:os.fork"),
]


@pytest.fixture(autouse=True)
def _fork_on_two_cores(monkeypatch):
    monkeypatch.setattr("pymc_hybrid.workers.can_fork", lambda: True)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)


def evaluate(density, points, cores):
    with spread(density, cores=cores, executor=None) as spread_density:
        values, _ = spread_density(points, gradient=False)
        return values, *spread_density(points[:700], gradient=True)


def in_workers(action):
    parent = os.getpid()
    return lambda points: os.getpid() != parent and action()


@pytest.mark.parametrize("cores", [2, 3])
def test_workers_give_the_same_bits_and_inherit_the_density(probe, points, cores):
    lock = threading.Lock()
    density = probe(lambda points: lock.locked())  # It cannot be pickled.
    expected = evaluate(density, points, 1)
    assert not density.other_processes()
    np.testing.assert_equal(evaluate(density, points, cores), expected)
    assert density.other_processes()
    assert not density.read("loads")


def test_a_cheap_density_stays_here_by_default(probe, points):
    density = probe()
    evaluate(density, points[:100], None)
    assert not density.other_processes()


def test_a_costly_density_moves_to_workers_by_default(probe, points):
    density = probe(lambda points: time.sleep(0.01))
    values, _, gradient = evaluate(density, points, None)
    assert density.other_processes()
    np.testing.assert_allclose(values, -(points**2).sum(axis=1) / 2)
    np.testing.assert_equal(gradient, -points[:700])


@pytest.mark.parametrize("cores", [1, 2])
def test_blas_has_one_thread_while_evaluating_and_is_restored(probe, points, cores):
    def most_threads():
        return max(library["num_threads"] for library in threadpool_info())

    def check(points):
        assert most_threads() == 1

    with threadpool_limits(2):
        evaluate(probe(check), points[:64], cores)
        assert most_threads() == 2


def test_an_exception_keeps_its_class_and_traceback(probe, points):
    class SolverError(Exception):
        def __init__(self, step, size):
            super().__init__(f"step {step} of {size}")

    def fail_at_one_point(chunk):
        if (chunk == points[500]).any():
            raise SolverError(3, 4)

    with pytest.raises(SolverError, match="step 3 of 4") as raised:
        evaluate(probe(fail_at_one_point), points, 2)
    assert raised.traceback[-1].name == "fail_at_one_point"


def test_an_exception_that_only_workers_meet_is_raised_too(probe, points):
    with pytest.raises(ZeroDivisionError) as raised:
        evaluate(probe(in_workers(lambda: 1 / 0)), points, 2)
    assert "only on a worker" in raised.value.__notes__[0]


def test_evaluation_goes_on_after_an_exception(probe, points):
    density = probe(lambda chunk: (chunk == 9).any() and 1 / 0)
    with spread(density, cores=2, executor=None) as spread_density:
        with pytest.raises(ZeroDivisionError):
            spread_density(np.insert(points, 300, 9, axis=0), gradient=True)
        np.testing.assert_equal(spread_density(points, gradient=True)[1], -points)


def test_a_crashed_worker_is_reported(probe, points):
    with pytest.raises(EvidenceError, match="crashed"):
        evaluate(probe(in_workers(lambda: os._exit(1))), points, 2)


def test_workers_that_were_not_asked_for_may_crash_unnoticed(probe, points, tmp_path):
    crash = in_workers(lambda: (tmp_path / "crashed").touch() or os._exit(1))
    density = probe(lambda chunk: crash(chunk) or time.sleep(0.01))
    np.testing.assert_equal(evaluate(density, points, None)[2], -points[:700])
    assert (tmp_path / "crashed").exists()


def test_ctrl_c_does_not_wait_for_busy_workers(probe, points):
    parent = os.getpid()

    def hang(chunk):
        if (chunk == points[100]).any():
            os.kill(parent, signal.SIGINT)
            time.sleep(3600)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            evaluate(probe(hang), points, 2)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
def test_spawned_workers_load_the_density_once_and_give_the_same_bits(probe, points, monkeypatch):
    monkeypatch.setattr("pymc_hybrid.workers.can_fork", lambda: False)
    density = probe()
    expected = evaluate(density, points, 1)[1:]
    with spread(density, cores=2, executor=None) as spread_density:
        # Work goes on here while the workers start, so wait until they have had a whole batch.
        for _ in range(3000):
            n_calls = len(density.read("calls"))
            np.testing.assert_equal(spread_density(points[:700], gradient=True), expected)
            if not any(
                call.startswith(f"{os.getpid()}-") for call in density.read("calls")[n_calls:]
            ):
                break
        else:
            pytest.fail("The workers never took over.")
    loads = density.read("loads")
    assert 1 <= len(loads) == len(set(loads)) <= 2


UNGUARDED_SCRIPT = """
import multiprocessing, os, time
import numpy as np
from pymc_hybrid.arrays import FunctionDensity
from pymc_hybrid.workers import spread

print("started")
multiprocessing.set_start_method("spawn")
process_id = FunctionDensity(lambda x: os.getpid(), None, False, np.array([[-np.inf, np.inf]]))
with spread(process_id, cores=2, executor=None) as density:
    while (density(np.zeros((100, 1)), gradient=False)[0] == os.getpid()).all():
        time.sleep(0.1)
print(len(multiprocessing.active_children()), "left")
"""


@pytest.mark.slow
def test_spawned_workers_run_a_lambda_from_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(UNGUARDED_SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (run.stdout, run.stderr) == ("started\n0 left\n", "")
