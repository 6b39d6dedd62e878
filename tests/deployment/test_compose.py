"""The compose file, as the real `docker-compose config` reads it, and the systemd unit."""

import subprocess
import sys

import pytest

from tests.deployment.stack import Stack, compose_config, image
from tests.services.harness import ROOT, until


@pytest.fixture(scope="module")
def docker_compose(program):
    return program("docker-compose")


def test_no_service_sees_another_sites_secrets(docker_compose):
    services = compose_config(docker_compose)["services"]
    volumes = {name: {mount["source"] for mount in service["volumes"]} for name, service in services.items()}
    for name in ("bob", "bob-gpu", "scheduler", "worker"):
        assert not volumes["alice"] & volumes[name]
    assert volumes["bob"] & (volumes["worker"] | volumes["scheduler"]) == {"cluster"}
    assert [name for name in services if "authority" in volumes[name]] == ["init"]
    assert not services["alice"]["networks"].keys() & services["worker"]["networks"].keys()


def test_every_service_is_confined_and_its_kernel_cache_is_writable(docker_compose):
    for name, service in compose_config(docker_compose)["services"].items():
        stage = image(service["build"]["target"])
        assert service["read_only"] and int(stage["USER"].partition(":")[0]) > 0
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        if name in ("alice", "bob", "bob-gpu", "worker"):
            writable = [mount["target"] for mount in service["volumes"] if not mount.get("read_only")]
            assert stage["ENV"]["NUMBA_CACHE_DIR"] in writable


def test_the_gpu_profile_is_bob_with_a_card(docker_compose):
    services = compose_config(docker_compose)["services"]
    plain, with_card = services["bob"], services["bob-gpu"]
    assert all(plain[key] == with_card[key] for key in ("volumes", "ports", "environment", "healthcheck"))
    assert with_card["command"] == [*plain["command"], "--device", "cuda"] and with_card["profiles"] == ["gpu"]
    assert with_card["networks"]["default"]["aliases"] == ["bob"]
    assert with_card["deploy"]["resources"]["reservations"]["devices"][0]["capabilities"] == ["gpu"]


@pytest.mark.parametrize("scheduler", ["", "tls://scheduler:8786"], ids=["threads", "cluster"])
@pytest.mark.slow
def test_the_declared_commands_pass_the_integration_suite(docker_compose, tmp_path, scheduler):
    with Stack(compose_config(docker_compose, CVRECON_SCHEDULER=scheduler), tmp_path) as stack:
        assert stack.start("init").wait() == 0, stack.log("init")
        token = (stack.volume("bob") / "peer.token").read_text()
        assert stack.start("init").wait() == 0, "every `up` runs init again"
        assert (stack.volume("bob") / "peer.token").read_text() == token
        assert not stack.is_healthy("alice")

        services = [stack.start(name) for name in ("alice", "bob", *(("scheduler", "worker") if scheduler else ()))]
        until(lambda: stack.is_healthy("alice") and stack.is_healthy("bob"), seconds=600)
        assert stack.start("test").wait() == 0, stack.log("test")

        assert ("cluster_connected" in stack.log("bob")) == bool(scheduler)
        for cache in ("alice-kernels", "worker-kernels" if scheduler else "bob-kernels"):
            assert any(stack.volume(cache).rglob("*.nbi"))
        for process in services:
            process.terminate()
            assert process.wait(15) == 0


@pytest.mark.parametrize("role", ["alice", "bob"])
def test_systemd_accepts_the_unit(program, tmp_path, role):
    # systemd checks that the program exists, and only warns of a key that it does not know.
    text = (ROOT / "deploy/systemd/cvrecon@.service").read_text()
    unit = tmp_path / f"cvrecon@{role}.service"
    unit.write_text(text.replace("/opt/cvrecon/bin/cvrecon", sys.executable))
    checked = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0 and "cvrecon" not in checked.stderr, checked.stderr
