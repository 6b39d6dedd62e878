"""`init`, and settings from the file, the environment and the command line."""

import re
import shutil

import pytest

from common.model.errors import InputError
from common.node.site.settings import load_settings
from common.node.site.setup import init_sites


@pytest.fixture
def config(tmp_path):
    init_sites(tmp_path, "https://alice.example:8701", "https://[::1]:8702/")
    return tmp_path / "bob" / "config.toml"


def test_a_site_is_self_contained_and_its_secrets_are_private(config, tmp_path):
    moved = shutil.move(config.parent, tmp_path / "elsewhere")
    settings = load_settings(moved / "config.toml")
    secrets = [settings.key_file, settings.operator_token_file, settings.peer_token_file]
    assert all(file.parent == moved and file.exists() for file in [*secrets, settings.ca_file, settings.cert_file])
    assert {file.stat().st_mode & 0o777 for file in [*secrets, tmp_path / "ca.key"]} == {0o600}
    assert settings.peer_url == "https://alice.example:8701"


def test_only_a_loopback_url_listens_on_loopback(config, tmp_path):
    assert load_settings(config).listen_address == ("::1", 8702)
    assert load_settings(tmp_path / "alice").listen_address == ("0.0.0.0", 8701)


def test_init_overwrites_nothing(config, tmp_path):
    token = (config.parent / "operator.token").read_bytes()
    with pytest.raises(InputError, match="exists already"):
        init_sites(tmp_path, "https://a:1", "https://b:2")
    assert (config.parent / "operator.token").read_bytes() == token


@pytest.mark.parametrize(
    "url", ["http://a:1", "a:1", "https://a:99999", "https://a:0", "https://a:1/x", 'https://a"b:1', "https://u@a", ""]
)
def test_init_names_a_bad_url(tmp_path, url):
    with pytest.raises(InputError, match="--alice-url"):
        init_sites(tmp_path / "new", url, "https://b:2")
    assert not (tmp_path / "new").exists()


def test_the_commented_keys_show_the_true_defaults(config):
    before = load_settings(config)
    text, count = re.subn(r"^# (\w+ = )", r"\1", config.read_text().partition("# [calibration]")[0], flags=re.MULTILINE)
    config.write_text(text)
    assert count >= 10 and load_settings(config) == before


def test_the_commented_tables_load_once_uncommented(config):
    config.write_text(re.sub(r"^# (\w+ = |\[)", r"\1", config.read_text(), flags=re.MULTILINE))
    settings = load_settings(config)
    assert (settings.calibration.direction, settings.etsi.sae_id) == ("reverse", settings.role)
    config.write_text(config.read_text().replace("eta = 0.6", "eta = 1.6"))
    with pytest.raises(InputError, match=r"calibration\.eta"):
        load_settings(config)


def test_the_command_line_beats_the_environment_which_beats_the_file(config, monkeypatch):
    config.write_text("workers = 1\n" + config.read_text())
    assert load_settings(config).workers == 1
    monkeypatch.setenv("CVRECON_WORKERS", "2")
    assert load_settings(config, workers=None).workers == 2
    assert load_settings(config, workers=3).workers == 3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("max_body_byte = 5", "did you mean max_body_bytes"),
        ("Workers = 2", "did you mean workers"),
        ("[limits]", "limits is not a setting"),
        ("workers = 0", "workers"),
        ('max_disk_bytes = "lots"', "max_disk_bytes"),
        ("twin_timeout_seconds = nan", "twin_timeout_seconds"),
        ("workers", "not valid TOML"),
    ],
)
def test_a_mistake_in_the_file_is_named(config, line, words):
    config.write_text(config.read_text() + line)
    with pytest.raises(InputError, match=f"config.toml.*{words}"):
        load_settings(config)


@pytest.mark.parametrize(
    "variable",
    [
        "CVRECON_WORKER",
        "CVRECON_WORKERS",
        "CVRECON_PEERURL",
        "CVRECON_WORKERS__MOST",
        "CVRECON_ETSI__URLS",
        "CVRECON_ETSI",
    ],
)
def test_a_mistake_in_the_environment_is_named(config, monkeypatch, variable):
    monkeypatch.setenv(variable, "many")
    with pytest.raises(InputError, match=variable):
        load_settings(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(config, encoding):
    before = load_settings(config)
    config.write_bytes(config.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_settings(config) == before


def test_a_variable_changes_one_key_of_a_table(config, monkeypatch):
    table = "[calibration]\nva = 4\nshot_noise = 1\neta = 0.6\nelectronic_noise = 0.1\ndetection = 'homodyne'\n"
    config.write_text(config.read_text() + table)
    monkeypatch.setenv("CVRECON_CALIBRATION__ETA", "0.5..0.7")
    settings = load_settings(config)
    assert (settings.calibration.va, settings.calibration.eta) == (4, (0.5, 0.7))
    assert settings.current_calibration().va == 4
    config.write_text(config.read_text().replace("\nva = 4", "\nva = 5"))
    assert (settings.current_calibration().va, settings.current_calibration().eta) == (5, (0.5, 0.7))


def test_empty_and_foreign_variables_are_ignored(config, monkeypatch):
    before = load_settings(config)
    for name, value in {"SCHEDULER": "", "ETSI__URL": "", "DEBUG": "1", "TEST_CA_FILE": "x"}.items():
        monkeypatch.setenv(f"CVRECON_{name}", value)
    assert load_settings(config) == before


def test_a_path_from_the_environment_is_relative_to_the_file(config, monkeypatch):
    monkeypatch.setenv("CVRECON_ETSI__URL", "https://localhost:9")
    monkeypatch.setenv("CVRECON_ETSI__CLIENT_CA_FILE", "clients.pem")
    assert load_settings(config).etsi.client_ca_file == config.parent / "clients.pem"


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"config\.toml: No such file.*cvrecon init"):
        load_settings(tmp_path)


@pytest.mark.parametrize("name", ["é", "Größe", "Ключи", "鍵"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_path_keeps_its_letters(config, name, encoding):
    config.write_text(f"role = 'alice'\nurl = 'https://a'\nstate_dir = '{name}'\n", encoding)
    assert load_settings(config).state_dir == config.parent / name


def test_a_path_is_never_guessed_from_a_code_page(config):
    config.write_text("role = 'alice'\nurl = 'https://a'\nstate_dir = 'Ключи'\n", "cp1251")
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_settings(config)
