import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--forbid-skips", action="store_true", help="fail if a test skips, unless marked may_skip"
    )


def _fail_if_skipped(node, report):
    is_allowed = hasattr(report, "wasxfail") or node.get_closest_marker("may_skip")
    if report.skipped and node.config.getoption("--forbid-skips") and not is_allowed:
        report.outcome, report.longrepr = "failed", f"Skips are forbidden. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped(item, (yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped(collector, (yield))


@pytest.fixture(scope="session")
def shared(request):
    """The folder of outside data beside the checkout. Tests that need it skip without it."""
    folder = request.config.rootpath.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared is absent")
    return folder
