"""The forms in which a user gives a calibration."""

import json
import re

import numpy as np
import pytest

import cvrecon
from common.model.calibration import calibration_query, parse_calibration
from common.secret.optics import Devices
from cvrecon.lab.links import simulate_link

KEYS = {"va": 10, "shot_noise": [0.999, 1.001], "eta": 0.9, "electronic_noise": 0.05, "detection": "homodyne"}
TOML = "".join(f"{key} = {json.dumps(value)}\n" for key, value in KEYS.items())
EXPECTED = cvrecon.Calibration(**KEYS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", [TOML, "[calibration]\n" + TOML, json.dumps(KEYS, indent=1), EXPECTED.model_dump_json()]
)
def test_a_file_is_toml_or_json_however_it_is_saved(tmp_path, text, encoding):
    (tmp_path / "calibration").write_text(text, encoding, newline="\r\n")
    assert parse_calibration(tmp_path / "calibration") == EXPECTED


def test_a_mapping_may_hold_numpy_values_and_survives_a_query():
    given = KEYS | {"va": np.float32(10), "shot_noise": np.array([0.999, 1.001]), "shot_noise_q": None}
    assert parse_calibration(given) == parse_calibration(calibration_query(given)) == EXPECTED
    assert calibration_query({"shot_noise": (1e-7, 2e20)}) == {"shot_noise": "1e-07..2e+20"}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "must hold keys"),
        (TOML.replace("va =", "Va ="), "did you mean va?"),
        (TOML.replace("0.9\n", "0,9\n"), "not valid TOML"),
        (TOML.replace("0.9\n", "90\n"), "eta: must lie between"),
        (TOML.replace("0.9\n", "nan\n"), "eta: must lie between"),
        (TOML.replace("0.9\n", "true\n"), "eta: must be a number"),
        (TOML.replace("0.9\n", "[0.8, 0.85, 0.9]\n"), "eta: must be a number"),
        (TOML.replace("0.9\n", "'0...9'\n"), "eta: must be a number"),
        (TOML.replace("eta = 0.9\n", ""), "it lacks eta"),
        (json.dumps(KEYS)[:-1] + ', "va": 3}', "a key stands twice"),
        pytest.param("#" * 2_000_000, "too long", id="long"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, named):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(cvrecon.InputError, match=f"bad.toml: .*{re.escape(named)}"):
        parse_calibration(tmp_path / "bad.toml")


@pytest.mark.parametrize("command", ["reconcile", "demo"])
def test_the_commands_and_the_function_take_it_and_the_report_repeats_it(cvrecon_cli, tmp_path, command):
    devices = Devices(**{key: value for key, value in KEYS.items() if key != "shot_noise"})
    pair, _ = simulate_link(devices.across(0.95, 0.01), 200_000, seed=1)
    for name, values in zip(("alice.npy", "bob.npy"), pair, strict=True):
        np.save(tmp_path / name, values)
    (tmp_path / "cal.toml").write_text(TOML)
    finished = cvrecon_cli(
        command, "alice.npy", "bob.npy", "--out=out", "--calibration=cal.toml", "--json", cwd=tmp_path
    )
    report = json.loads(finished.stdout)
    assert report["calibration"] == KEYS | {"direction": "reverse", "modulation": "gaussian"}
    assert 8 * len((tmp_path / "out" / "bob_secret.bin").read_bytes()) == report["secret_bits"] > 0
    result = cvrecon.reconcile(*pair, calibration=KEYS if command == "demo" else EXPECTED)
    assert result.report.calibration == EXPECTED
    assert result.report.channel.transmittance == pytest.approx(0.95, abs=0.02)
    assert cvrecon.reconcile(*pair).report.calibration is None
