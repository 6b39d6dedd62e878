"""The adapter between unedited QOSST, in an environment of its own, and two real nodes."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.claim.oracle import Channel, Devices, key_rate
from tests.services.harness import PATIENCE, ROOT, LocalPair, until
from tests.services.ports import free_ports
from tests.services.streams import equal_secret

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.version_info >= (3, 13), reason="QOSST needs Python below 3.13")]

HERE = Path(__file__).parent
SYMBOLS = 200_000
FRAMES = [{"va": 3.5, "shot_noise": 2.0e-6}, {"va": 4.2, "shot_noise": 2.3e-6}]
LINK = {
    "frames": FRAMES,
    "block_samples": 2 * SYMBOLS * len(FRAMES),
    "transmittance": 0.9,
    "excess_noise": 0.01,
    "phase": 0.7,
    "eta": 0.8,
    "electronic_variance": 1e-7,
    "variance": 0.002,
}


@pytest.fixture(scope="module")
def qosst_python(tmp_path_factory):
    if given := os.environ.get("CVRECON_TEST_QOSST_PYTHON"):
        return given
    venv.create(folder := tmp_path_factory.mktemp("qosst"), symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python", "install", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--no-compile", "-r", HERE / "qosst-requirements.txt"], check=True)
    return folder / "bin/python"


def run_lab(python, folder, nodes):
    """What QOSST's Bob says of each frame."""
    (folder / "link.json").write_text(json.dumps(LINK))
    config = (HERE / "qosst.toml").read_text().format(port=free_ports(1)[0], symbols=SYMBOLS, **LINK)
    (folder / "qosst.toml").write_text(config)
    where = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(ROOT / "integrations/qosst")}}

    def command(end, node):
        return [python, HERE / "qosst_lab.py", end, node.url, node.folder]

    with subprocess.Popen(command("transmitter", nodes.bob), **where) as transmitter:
        try:
            until(lambda: (folder / "listening").exists() or transmitter.poll() is not None, PATIENCE)
            said = subprocess.check_output(command("receiver", nodes.alice), timeout=2 * PATIENCE, **where)
        finally:
            transmitter.kill()
    return [json.loads(line) for line in said.splitlines()]


def test_frames_become_one_secret(qosst_python, tmp_path):
    with LocalPair(tmp_path / "sites") as nodes:
        frames = run_lab(qosst_python, tmp_path, nodes.start())
        reports = [nodes.ended(frame["id"]) for frame in frames]
        block, _ = equal_secret(nodes, "qosst", 0)

    most = 0
    for truth, frame, report in zip(FRAMES, frames, reports, strict=True):
        assert report["state"] == "done", report["error"]
        assert report["excluded_samples"] == 2 * frame["disclosed"] == 2 * SYMBOLS // 25
        assert frame["transmittance"] == pytest.approx(LINK["eta"] * LINK["transmittance"], rel=0.05)
        calibration, electronic_noise = report["calibration"], LINK["electronic_variance"] / truth["shot_noise"]
        assert calibration["va"] == pytest.approx([truth["va"]] * 2, rel=0.01)
        for key, value in ("shot_noise", truth["shot_noise"]), ("electronic_noise", electronic_noise):
            assert 0.95 * value < calibration[key][0] < value < calibration[key][1] < 1.05 * value
        devices = Devices(va=truth["va"], eta=LINK["eta"], electronic_noise=electronic_noise, detection="heterodyne")
        channel = Channel.with_excess_noise(LINK["transmittance"], LINK["excess_noise"])
        most += report["reconciled_samples"] / 2 * key_rate(devices, channel)
    assert block["used_batches"] == len(FRAMES), block["warnings"]
    assert block["channel"]["transmittance"] == pytest.approx(LINK["transmittance"], rel=0.03)
    assert 0 < block["secret_bits"] < most, block
