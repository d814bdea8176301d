import multiprocessing
import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest


def build_probe(folder, hook=lambda points: None):
    """A density that logs who loads and who calls it. Being local, it is pickled by value."""

    def log(name, text):
        with Path(folder, name).open("a") as file:
            file.write(f"{text}\n")

    class Probe:
        has_gradient = True
        is_busy = False

        def __call__(self, points, *, gradient):
            if self.is_busy:
                raise RuntimeError("re-entered")
            self.is_busy = True
            try:
                hook(points)
                log("calls", f"{os.getpid()}-{threading.get_ident()}")
                time.sleep(0.001)
            finally:
                self.is_busy = False
            # Like BLAS, its last bits depend on the batch.
            values = -(points**2).sum(axis=1) / 2 + 1e-15 * len(points) * points[0, 0]
            return values, -points if gradient else None

        def __getstate__(self):
            return {"is_copy": True}

        def __setstate__(self, state):
            log("loads", f"{os.getpid()}-{threading.get_ident()}")

        def read(self, name):
            path = Path(folder, name)
            return path.read_text().split() if path.exists() else []

        def other_processes(self):
            return {int(caller.split("-")[0]) for caller in self.read("calls")} - {os.getpid()}

    return Probe()


@pytest.fixture
def probe(tmp_path):
    return lambda *hook: build_probe(tmp_path, *hook)


@pytest.fixture
def points():
    return np.random.default_rng(0).normal(size=(1000, 3))


@pytest.fixture(autouse=True)
def _no_process_is_left():
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before
