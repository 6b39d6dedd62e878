import hashlib
import json
import subprocess
import sys

import numpy as np
import pytest

from common.samples import as_samples
from common.samples.summary import summarize


def inspect(*arguments):
    return subprocess.run([sys.executable, "-m", "cvrecon", "inspect", *arguments], capture_output=True, text=True)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1, 1e8), (1e150, 0)])
def test_statistics_agree_with_numpy(scale, offset):
    drifting = np.random.default_rng(4).standard_normal(400_000) + np.linspace(0, 1, 400_000)
    values = drifting.clip(-3, 3) * scale + offset
    summary = summarize(as_samples(values, "x"))
    assert (summary.mean, summary.variance) == pytest.approx((values.mean(), values.var()), rel=1e-7, abs=0)
    assert summary.clipping == np.mean(abs(drifting) >= 3)
    assert summarize(as_samples(drifting, "x")).clipping == 0


@pytest.mark.long
def test_the_command(tmp_path):
    path = tmp_path / "[bold]x.csv"
    path.write_text("t;v\n0;1,5\n1;-0,5\n")
    facts = json.loads(inspect(path, "--json", "--column", "v").stdout)
    digest = hashlib.sha256(np.array([1.5, -0.5], "<f8").tobytes()).hexdigest()
    assert [facts[key] for key in ("format", "samples", "mean", "variance", "sha256")] == ["text", 2, 0.5, 1, digest]
    assert "too few" in facts["problem"]
    shown = inspect(path, "--column", "v").stdout
    assert digest in shown and str(path) in shown
    refused = inspect(path)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert str(path) in refused.stderr and "--column" in refused.stderr
