"""The two clients and `cvrecon submit`, against real nodes."""

import asyncio
import contextlib
import io
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numpy as np
import pytest

from common.node.site.setup import init_sites
from cvrecon import AsyncClient, Client, InputError, ReconciliationFailed, ServiceError
from cvrecon._loopback import free_ports
from cvrecon.simulation import simulate

SAMPLES = 50_000


def token_and_ca(node):
    return (node.site / "operator.token").read_text(), node.site / "ca.pem"


@contextlib.contextmanager
def cutting_relay(url, cut_after):
    """The URL of a relay to a node, and the list of its connections. The first is cut after so many bytes."""
    seen = []

    def carry(source, sink, carried):
        with contextlib.suppress(OSError):
            while (data := source.recv(4096)) and (len(seen) > 1 or sum(carried) < cut_after):
                carried.append(len(data))
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                near = listener.accept()[0]
                far, carried = socket.create_connection(("127.0.0.1", urlsplit(url).port)), []
                seen.append((near, far))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=carry, args=(*ends, carried), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"https://127.0.0.1:{listener.getsockname()[1]}", seen
    for near, far in seen:
        near.close()
        far.close()


def test_an_array_and_a_file_become_one_key(clients, tmp_path):
    alice, bob = clients
    x, y = simulate(3, SAMPLES, seed=1)
    np.save(tmp_path / "bob.npy", y)
    assert alice.upload("first", x[::-1].copy()[::-1], snr_db=4.8).state == "waiting"
    with pytest.raises(ServiceError) as early:
        alice.wait("first", timeout=0.05)
    assert early.value.code == "timeout"
    bob.upload("first", tmp_path / "bob.npy")

    report = bob.wait("first")
    assert alice.wait("first").leaked_bits == report.leaked_bits
    assert np.array_equal(alice.key("first"), bob.key("first"))
    assert np.corrcoef(bob.key("first"), x[bob.kept("first")])[0, 1] > 0.99

    bob.delete("first")
    with pytest.raises(ServiceError) as erased:
        bob.key("first")
    assert erased.value.status == 410


def test_the_async_client_does_the_same(nodes):
    async def site(node, samples):
        async with AsyncClient(node.url, *token_and_ca(node)) as client:
            assert await client.healthy()
            await client.upload("async", samples, profile="fast")
            report = await client.wait("async")
            key, kept = await client.key("async"), await client.kept("async")
            assert report.profile == "fast" and key.size == kept.sum()
            assert "async" in [listed.id async for listed in client.batches()]
            await client.delete("async")
            return key

    async def both():
        return await asyncio.gather(*map(site, nodes, simulate(3, SAMPLES, seed=2)))

    assert np.array_equal(*asyncio.run(both()))


def test_the_clients_have_the_same_methods():
    assert {name for name in set(dir(Client)) ^ set(dir(AsyncClient)) if name[0] != "_"} == {"close", "aclose"}


def test_a_batch_with_no_key_raises_with_its_report(clients):
    for seed, client in enumerate(clients, 3):
        client.upload("unrelated", simulate(3, SAMPLES, seed)[0])
    for client in clients:
        with pytest.raises(ReconciliationFailed) as failure:
            client.wait("unrelated")
        assert failure.value.report.id == "unrelated"


def test_cut_transfers_are_repeated(nodes, clients):
    x, y = simulate(3, SAMPLES, seed=5)
    clients[0].upload("cut", x)
    with cutting_relay(nodes[1].url, 50_000) as (url, seen), Client(url, *token_and_ca(nodes[1])) as bob:
        bob.upload("cut", y)
        assert len(seen) == 2
    for client in clients:
        client.wait("cut")
    file = io.BytesIO(b"before")
    file.seek(0, io.SEEK_END)
    with cutting_relay(nodes[1].url, 50_000) as (url, seen), Client(url, *token_and_ca(nodes[1])) as bob:
        bob.download("cut", "key", file)
        assert len(seen) == 2
    assert file.getvalue().startswith(b"before")
    assert np.array_equal(np.load(io.BytesIO(file.getvalue()[6:])), clients[0].key("cut"))


def test_the_list_goes_past_one_page(clients):
    bob, samples = clients[1], simulate(3, 10_000, seed=6)[1]
    ids = [f"page-{number}" for number in range(105)]
    for batch_id in ids:
        bob.upload(batch_id, samples)
    assert [report.id for report in bob.batches()][: len(ids)] == ids[::-1]


def test_each_failure_to_connect_is_named(nodes, tmp_path):
    token, ca = token_and_ca(nodes[0])
    init_sites(tmp_path, nodes[0].url, nodes[1].url)
    cases = {
        "unauthorized": Client(nodes[0].url, token_and_ca(nodes[1])[0], ca),
        "untrusted_certificate": Client(nodes[0].url, token, tmp_path / "ca.pem"),
        "unreachable": Client(f"https://127.0.0.1:{free_ports(1)[0]}", token, ca, retry_seconds=0.2),
    }
    for code, client in cases.items():
        with client, pytest.raises(ServiceError) as failure:
            client.upload("refused", np.zeros(1 << 20))
        assert failure.value.code == code
        assert token.strip() not in f"{failure.value} {client!r}"


@pytest.mark.parametrize("batch_id", ["", "..", "a/key", "a?wait=1", "a\n", "é", "a" * 65])
def test_an_id_cannot_reach_another_route(clients, batch_id):
    with pytest.raises(InputError, match="not a batch id"):
        clients[0].report(batch_id)


def test_submit_saves_each_sites_key_and_can_be_repeated(nodes, cvrecon_cli, tmp_path):
    for node, samples in zip(nodes, simulate(3, SAMPLES, seed=7), strict=True):
        np.save(tmp_path / f"{node.role}.npy", samples)

    def submit(node, *flags):
        config = node.site / "config.toml"
        return cvrecon_cli("submit", f"{node.role}.npy", "--config", config, "--id", "run-7", *flags, cwd=tmp_path)

    alone = submit(nodes[0], "--timeout", 0)
    assert alone.returncode == 2 and "still waiting" in alone.stderr
    with ThreadPoolExecutor(2) as pool:
        finished = list(pool.map(lambda node: submit(node, "--json"), nodes))
    assert [json.loads(run.stdout)["state"] for run in finished] == ["done", "done"]
    assert np.array_equal(np.load(tmp_path / "run-7/alice_key.npy"), np.load(tmp_path / "run-7/bob_key.npy"))


def test_submit_names_a_file_that_the_node_refuses(nodes, cvrecon_cli, tmp_path):
    np.save(tmp_path / "flat.npy", np.ones(SAMPLES))
    finished = cvrecon_cli("submit", "flat.npy", "--config", nodes[1].site, "--id", "flat", cwd=tmp_path)
    assert finished.returncode == 2 and "flat.npy: is constant" in finished.stderr
    assert not (tmp_path / "flat").exists()


def test_a_sigmf_pair_and_a_raw_file_keep_both_sites_exclusions_out(nodes, clients, cvrecon_cli, tmp_path):
    x, y = simulate(3, SAMPLES, seed=8)
    x.tofile(tmp_path / "x.sigmf-data")
    meta = {"global": {"core:datatype": "cf32_le", "core:version": "1.0.0"}, "captures": [], "annotations": []}
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(meta))
    y.tofile(tmp_path / "y.bin")
    clients[0].upload("formats", tmp_path / "x.sigmf-meta", exclude={10})

    def submit(index):
        (tmp_path / "pilots.txt").write_text(f"{index}\n")
        flags = ["--config", nodes[1].site, "--id", "formats", "--dtype", "int16,float32", "--exclude", "pilots.txt"]
        return cvrecon_cli("submit", "y.bin", *flags, "--json", cwd=tmp_path)

    refused = submit(SAMPLES)
    assert refused.returncode == 2 and f"pilots.txt: index {SAMPLES} is out of range" in refused.stderr
    assert json.loads(submit(99).stdout)["discarded_samples"] == 3
    assert not np.load(tmp_path / "formats/kept.npy")[[20, 21, 99]].any()


def test_submit_uploads_nothing_if_it_could_not_save_the_result(nodes, clients, cvrecon_cli, tmp_path):
    np.save(tmp_path / "x.npy", simulate(3, SAMPLES, seed=9)[0])
    flags = ["--config", nodes[0].site, "--id", "unsaved", "--out", "x.npy/results"]
    finished = cvrecon_cli("submit", "x.npy", *flags, cwd=tmp_path)
    assert finished.returncode == 2 and "cannot write there" in finished.stderr
    with pytest.raises(ServiceError, match="holds no batch"):
        clients[0].report("unsaved")


def test_submit_does_not_blame_the_samples_for_an_earlier_list(nodes, clients, cvrecon_cli, tmp_path):
    np.save(tmp_path / "x.npy", simulate(3, SAMPLES, seed=10)[0])
    with pytest.raises(ServiceError, match="out of range"):
        clients[0].upload("stale", tmp_path / "x.npy", exclude=[SAMPLES])
    finished = cvrecon_cli("submit", "x.npy", "--config", nodes[0].site, "--id", "stale", cwd=tmp_path)
    assert finished.returncode == 2 and "exclusions sent earlier" in finished.stderr
    assert "x.npy" not in finished.stderr
