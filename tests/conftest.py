"""For every test: how it is selected and run, the real command, and the recorded data."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from common.kernels.cores import usable_cores

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell starts background jobs with SIGINT ignored, and children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

CHECKOUT = Path(__file__).resolve().parent.parent
RECORDED_DATA = Path(os.environ.get("CVRECON_TEST_RECORDED_DATA") or CHECKOUT.parent / "shared" / "data").absolute()
# Generous, because the first run compiles.
COMMAND_SECONDS = 900
PROCESS_FIXTURES = {"checkout_environment", "nodes", "own_pair", "pair", "rig", "sites"}
MOST_WORKERS = 8  # each starts nodes of its own


def pytest_configure():
    from tests.services.harness import LocalSite  # which loads NumPy, so only after the setting above

    LocalSite.starts_warm = True


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Workers would disturb each other on the one pair that the environment names."""
    return 0 if "CVRECON_TEST_ALICE_URL" in os.environ else min(usable_cores(), MOST_WORKERS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Starting a process takes seconds, so a test that does is long unless it says otherwise."""
    for item in items:
        if PROCESS_FIXTURES.intersection(item.fixturenames) and not item.get_closest_marker("quick"):
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def program():
    """Find a program by any of its names. Without it a test is skipped, except in CI, where it fails."""

    def find(*names):
        if path := next(filter(None, map(shutil.which, names)), None):
            return path
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not on PATH")

    return find


@pytest.fixture(scope="session")
def checkout_environment():
    """The environment in which a child process imports this checkout, whatever its working folder."""
    return {**os.environ, "PYTHONPATH": str(CHECKOUT)}


@pytest.fixture(scope="session")
def cvrecon_cli(checkout_environment):
    """Run `cvrecon ARGUMENTS` as a process. No outcome may show a traceback or an internal error."""

    def run(*arguments, cwd=None, env=None):
        finished = subprocess.run(
            [sys.executable, "-m", "cvrecon", *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=cwd,
            env={**checkout_environment, **(env or {})},
            timeout=COMMAND_SECONDS,
        )
        assert "Traceback" not in finished.stderr, finished.stderr
        assert "internal error" not in finished.stderr, finished.stderr
        return finished

    return run


@pytest.fixture(scope="session")
def recorded_pair():
    """The paths of Alice's and Bob's recordings in one band: "20hz", "40hz" or "70hz"."""

    def paths(band):
        pair = [RECORDED_DATA / f"seismic_{band}_{side}.npy" for side in ("alice", "bob")]
        if not all(path.exists() for path in pair):
            pytest.skip(f"the recorded pairs are not in {RECORDED_DATA}; docs/testing.md says how to make them")
        return pair

    return paths
