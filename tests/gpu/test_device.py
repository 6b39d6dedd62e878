"""`--device`, from the outside: the function, the commands, the nodes and a cluster."""

import importlib.util
import json
import os
import signal

import numpy as np
import pytest

import cvrecon
from bob_service.node.cluster.access import write_credential
from common.kernels.gpu.workers import device_name
from common.node import device
from cvrecon.simulation import simulate
from tests.deployment.test_cluster import Cluster
from tests.gpu.host.cupy import cuda
from tests.secret.hashing import run_python
from tests.services.harness import LocalPair, LocalSite, gaussian_pair, until

NO_CARD = {"CUDA_VISIBLE_DEVICES": ""}


@pytest.mark.long
@pytest.mark.parametrize(
    ("profile", "snr"),
    [
        ("balanced", 3),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [("fast", 1), ("max", 7), ("fast", 0.15)]),
    ],
)
def test_every_profile_reconciles_on_the_card(card, monkeypatch, profile, snr):
    monkeypatch.setattr("common.coding.gpu.movable.Decoder.run", None)
    monkeypatch.setattr("common.secret.toeplitz.Convolver", None)
    result = cvrecon.reconcile(*simulate(snr, 40_000, 1), profile=profile, eve_bits_per_sample=0.01, device="cuda")
    assert result.report.device == card.name and result.report.frames.failed == 0
    assert any(level.mean_iterations for level in result.report.levels)
    assert np.array_equal(result.alice_key, result.bob_key) and result.alice_secret == result.bob_secret
    assert result.alice_secret or snr < 1


def test_a_card_that_fails_in_mid_batch_loses_no_frame(host, host_card, caplog):
    def fail_once():
        if host.launches > 100 and not host_card.fault:
            raise RuntimeError("cudaErrorLaunchFailure")

    host.before_wait, pair = fail_once, simulate(3, 40_000, 1)
    result = cvrecon.reconcile(*pair, device="cuda")
    assert (result.report.device, result.report.frames.failed) == ("cpu", 0) and "has failed" in caplog.text
    assert np.array_equal(result.alice_key, result.bob_key)
    with pytest.raises(cvrecon.InputError, match="failed earlier"):
        cvrecon.reconcile(*pair, device="cuda")


@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_only_cuda_touches_the_card(host, host_card, name):
    assert cvrecon.reconcile(*simulate(3, 20_000, 1), device=name).report.device == "cpu"
    assert not host.launches


def test_an_unknown_device_is_refused():
    with pytest.raises(cvrecon.InputError, match="auto, cpu, cuda, not 'gpu'"):
        cvrecon.reconcile(*simulate(3, 20_000, 1), device="gpu")


def test_a_sound_card_passes_its_self_test(host):
    device.open_card(cuda).close()
    assert host.launches and not host.card


@pytest.mark.long
@pytest.mark.parametrize(
    ("kernel", "right", "wrong", "said"),
    [
        pytest.param(0, "? ahead[j] :", "? ahead[j] + 16 * (MOST > 5) :", "bits differ", marks=pytest.mark.slow),
        pytest.param(0, "? to_weakest : to_rest", "? to_rest : to_rest", "bits differ", marks=pytest.mark.slow),
        (1, "^ high >> 61", "", "hash differs"),
        (1, "typedef", "no such word", "cannot run the kernels"),
    ],
)
def test_a_card_that_errs_is_refused(host, monkeypatch, kernel, right, wrong, said):
    def miscompile(program, options, compile=cuda.nvrtc.compileProgram):
        if device.PROGRAMS[kernel].path.name in program.source:
            assert right in program.source
            program.source = program.source.replace(right, wrong)
        compile(program, options)

    monkeypatch.setattr(cuda.nvrtc, "compileProgram", miscompile)
    with pytest.raises(cvrecon.InputError, match=said) as refusal:
        device.open_card(cuda)
    assert refusal.value.code == "device_unavailable" and not host.card


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for name, samples in zip(("alice", "bob"), gaussian_pair(1), strict=True):
        (folder / name).mkdir()
        np.save(folder / name / "one.npy", samples)
    return folder


@pytest.mark.parametrize(
    "command",
    ["reconcile alice/one.npy bob/one.npy --out out"]
    + [pytest.param(each, marks=pytest.mark.slow) for each in ("demo", "bench")],
)
def test_cuda_without_a_card_is_a_clear_error(cvrecon_cli, files, command):
    ran = cvrecon_cli(*command.split(), "--device", "cuda", cwd=files, env=NO_CARD)
    assert ran.returncode == 2 and "device cuda cannot be used" in ran.stderr and not (files / "out").exists()


@pytest.mark.slow
def test_the_command_hashes_two_folders_on_the_card(cvrecon_cli, with_card, files, tmp_path):
    flags = "--eve-bits-per-sample", 0.1, "--device", "cuda", "--json"
    ran = cvrecon_cli("reconcile", files / "alice", files / "bob", "--out", tmp_path, *flags, env=with_card)
    assert json.loads(ran.stdout)["secret_bits"] and "CPU" not in ran.stderr
    assert (tmp_path / "alice_secret.bin").read_bytes() == (tmp_path / "bob_secret.bin").read_bytes()
    assert json.loads((tmp_path / "batches.jsonl").read_text())["device"] != "cpu"


@pytest.mark.slow
def test_a_node_with_a_card_and_one_without_agree(with_card, monkeypatch, tmp_path):
    monkeypatch.setattr(LocalSite, "starts_warm", False)
    monkeypatch.setattr(os, "environ", os.environ | with_card)
    with LocalPair(tmp_path) as pair:
        pair.bob.command += ["--device", "cuda"]
        batch = pair.start().submit(gaussian_pair(2), eve_bits_per_sample=0.1)
        report = pair.ended(batch)
        assert report["device"] == "cpu" != pair.bob.report(batch)["device"] and report["secret_bits"]
        assert pair.alice.get(batch, "/secret").content == pair.bob.get(batch, "/secret").content
        assert pair.bob.stop(signal.SIGTERM) == 0
        assert not [event for event in pair.bob.events() if event.get("source") == "cvrecon.gpu"]


@pytest.mark.slow
def test_a_clusters_worker_decodes_on_its_card(with_card, tmp_path):
    with LocalPair(tmp_path) as pair:
        cluster = Cluster(tmp_path, pair.bob.folder / "cluster.pem")
        write_credential(cluster.credential)
        pair.bob.command += ["--scheduler", cluster.address]
        pair.start()
        try:
            cluster.start("scheduler")
            cluster.start("worker", "--device", "cuda", environment=os.environ | with_card)
            until(lambda: any(event.get("threads") for event in pair.bob.events()), 300)
            assert pair.assert_equal_keys(pair.submit(gaussian_pair(3)))["frames"]["failed"] == 0
            with cluster.client() as client:
                assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
                assert client.submit(device_name).result() != "cpu"
            assert cluster.stop("worker", signal.SIGTERM) == 0
        finally:
            for name in list(cluster.processes):
                cluster.stop(name)


@pytest.fixture
def real_cupy():
    if not importlib.util.find_spec("cupy"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("requirements-cuda.txt is not installed")


@pytest.mark.slow
def test_a_cache_folder_that_cupy_cannot_make_is_named(real_cupy, cvrecon_cli, files):
    ran = cvrecon_cli("bench", "--device", "cuda", env={"CUPY_CACHE_DIR": str(files / "alice" / "one.npy" / "cache")})
    assert ran.returncode == 2 and "set CUPY_CACHE_DIR" in ran.stderr


@pytest.mark.slow
def test_a_node_without_its_card_does_not_start(cvrecon_cli, tmp_path):
    with LocalPair(tmp_path) as pair:
        ran = cvrecon_cli("bob", "--config", pair.bob.folder / "config.toml", env=NO_CARD | {"CVRECON_DEVICE": "cuda"})
    assert ran.returncode == 2 and "device cuda cannot be used" in ran.stderr


@pytest.mark.slow
def test_the_kernels_compile_for_real_cards_and_the_stand_in_has_cupys_names(real_cupy, checkout_environment):
    ran = run_python(
        """
        from cupy import cuda
        from common.kernels.gpu.driver import compile_cubin
        from common.node.device import PROGRAMS
        from tests.gpu.host.cupy import cuda as host

        for part in "nvrtc runtime Module MemoryPool Stream Graph Event alloc_pinned_memory".split():
            for name in vars(getattr(host, part)):
                assert name.startswith("_") or hasattr(getattr(cuda, part), name), (part, name)
        for program in PROGRAMS:
            for architecture in ("sm_80", "sm_90"):
                cubin = compile_cubin(cuda, program.source(), architecture)
                assert cubin.startswith(b"\\x7fELF")
                assert all(f".text.{name}\\0".encode() in cubin for name in program.kernels)
        """,
        checkout_environment,
    )
    assert ran.returncode == 0, ran.stderr
