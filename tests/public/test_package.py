"""What the package exports, and what importing it costs."""

import subprocess
import sys

import pytest

import cvrecon
from cvrecon.cli.main import COMMANDS, build_app


def python(code, environment, cwd=None):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment, cwd=cwd)


def test_the_exports_are_pinned():
    assert sorted(cvrecon.__all__) == [
        "AsyncClient",
        "BlockFailed",
        "BlockReport",
        "Calibration",
        "Client",
        "CvreconError",
        "InputError",
        "ReconciliationFailed",
        "Report",
        "Result",
        "ServiceError",
        "StreamReport",
        "read_samples",
        "reconcile",
    ]
    for name in cvrecon.__all__:
        assert getattr(cvrecon, name).__name__ == name
    assert not hasattr(cvrecon, "no_such_name")


def test_every_error_has_one_base():
    for error in (cvrecon.BlockFailed, cvrecon.InputError, cvrecon.ReconciliationFailed, cvrecon.ServiceError):
        assert issubclass(error, cvrecon.CvreconError)


@pytest.mark.quick
def test_help_loads_nothing_heavy(checkout_environment):
    code = "import sys, cvrecon.cli.main as cli\ntry: cli.main(['--help'])\nfinally: print(*sys.modules)"
    loaded = set(python(code, checkout_environment).stdout.split())
    assert "reconcile" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "fastapi", "httpx", "rich", "matplotlib"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_loads_and_has_help(command, capsys):
    words = [*command.split(), "--help"]
    with pytest.raises(SystemExit) as stop:
        build_app(words)(words, prog_name="cvrecon")
    assert stop.value.code == 0
    assert f"Usage: cvrecon {command}" in capsys.readouterr().out


def test_a_users_common_module_is_named(tmp_path, checkout_environment, cvrecon_cli):
    (tmp_path / "common.py").write_text("")
    expected = f"{tmp_path / 'common.py'} shadows it"
    for code in ("import cvrecon", "import common, cvrecon"):
        last_line = python(code, checkout_environment, cwd=tmp_path).stderr.splitlines()[-1]
        assert last_line.startswith("ImportError") and expected in last_line
    command = cvrecon_cli("--version", cwd=tmp_path)
    assert command.returncode == 2 and expected in command.stderr


def test_a_data_folder_named_common_is_no_shadow(tmp_path, cvrecon_cli):
    (tmp_path / "common").mkdir()
    assert cvrecon_cli("--version", cwd=tmp_path).stdout == f"cvrecon {cvrecon.__version__}\n"


@pytest.mark.parametrize("snr", [0.1, 3])
def test_a_warm_reconciliation_does_not_load_scipys_algebra(snr, checkout_environment):
    code = (
        "import sys, cvrecon\nfrom cvrecon.simulation import simulate\n"
        f"print(cvrecon.reconcile(*simulate({snr}, 300_000, 1)).report.state, *sys.modules)"
    )
    # Compiling loads it, and the first run may have to.
    state, *loaded = [python(code, checkout_environment).stdout.split() for _ in range(2)][-1]
    assert state == "done" and "numba" in loaded
    assert "scipy.linalg" not in loaded
