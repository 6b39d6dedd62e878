import subprocess
import sys

import h5py
import numpy as np
import pytest

from common.model.errors import InputError
from common.samples import open_samples, read_samples

VALUES = np.random.default_rng(8).integers(-100, 100, 300_000)


@pytest.fixture
def path(tmp_path):
    with h5py.File(tmp_path / "upload", "w") as root:
        root["plain"] = VALUES.astype(">i2")
        root.create_dataset("symbols", data=VALUES.astype("f4").view("c8"), compression="gzip")
    return tmp_path / "upload"


@pytest.mark.long
def test_samples_and_errors_come_back(path):
    for variable, per_entry in ("plain", 1), ("symbols", 2):
        samples = open_samples(path, variable=variable, spool=path.parent)
        assert np.array_equal(samples.values, VALUES) and samples.samples_per_entry == per_entry
    with pytest.raises(InputError, match=r"upload: holds 2 arrays") as caught:
        read_samples(path)
    assert caught.value.code == "ambiguous_input"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.long
def test_the_caller_never_loads_the_library(path):
    script = "import sys, cvrecon; cvrecon.read_samples(sys.argv[1], variable='plain'); print('h5py' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "False\n"


def test_a_crash_of_the_library_is_an_input_error(path, monkeypatch):
    (path.parent / "h5py.py").write_text("import signal; signal.raise_signal(signal.SIGKILL)")
    monkeypatch.syspath_prepend(path.parent)
    with pytest.raises(InputError, match=r"upload: seems damaged.*Killed"):
        read_samples(path)
