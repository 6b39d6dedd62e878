"""Streams through the two clients, `submit`, `demo` and the one-process calls."""

import asyncio
import json

import numpy as np
import pytest

import cvrecon
from cvrecon.simulation import simulate

SAMPLES = 50_000
BOUND = {"eve_bits_per_sample": 0.1}


def send(clients, batch_id, seed, **options):
    for client, samples in zip(clients, simulate(3, SAMPLES, seed), strict=True):
        client.upload(batch_id, samples, **BOUND, **options)
    return clients[1].wait(batch_id)


def test_a_client_follows_a_stream_to_its_secret(clients):
    alice, bob = clients
    with pytest.raises(cvrecon.ServiceError) as early:
        bob.wait_block("sync", 0, timeout=0.05)
    assert early.value.code == "timeout"
    assert send(clients, "sync-0", 100, stream="sync", block_samples=1e5).block == 0
    assert (bob.stream("sync").open_block.batches, bob.block("sync", 0).state) == (1, "open")
    send(clients, "sync-1", 101, stream="sync")
    report = bob.wait_block("sync", 0)
    assert isinstance(report, cvrecon.BlockReport) and alice.wait_block("sync", 0).secret_bits == report.secret_bits
    assert alice.block_secret("sync", 0) == bob.block_secret("sync", 0)
    assert 8 * len(bob.block_secret("sync", 0)) == report.secret_bits > 0
    assert "sync" in [each.name for each in bob.streams()] and bob.blocks("sync") == [report]
    bob.delete_block("sync", 0)
    with pytest.raises(cvrecon.ServiceError, match=r"erased|deleted"):
        bob.block_secret("sync", 0)
    for name, number in (("../batches", 0), ("sync", -1), ("sync", "0/secret")):
        with pytest.raises(cvrecon.InputError):
            bob.block(name, number)


def test_the_async_client_closes_a_block_early(nodes, clients):
    send(clients, "async-0", 102, stream="async", block_samples=2 * SAMPLES)

    async def at_bob():
        async with cvrecon.AsyncClient.from_config(nodes[1].site / "config.toml") as bob:
            assert (await bob.close_block("async")).block == 0
            report = await bob.wait_block("async", 0)
            assert [report] == await bob.blocks("async") == [await bob.block("async", 0)]
            assert await bob.stream("async") in await bob.streams()
            secret = await bob.block_secret("async", 0)
            await bob.delete_block("async", 0)
            return secret

    secret = asyncio.run(at_bob())
    clients[0].wait_block("async", 0)
    assert secret == clients[0].block_secret("async", 0) != b""


def test_submit_names_the_block_and_fetches_no_key(nodes, clients, cvrecon_cli, tmp_path):
    x, y = simulate(3, SAMPLES, seed=103)
    np.save(tmp_path / "x.npy", x)
    clients[1].upload("submitted", y)
    flags = ["--stream", "by-hand", "--block-samples", "5e4", "--eve-bits-per-sample", 0.1]
    finished = cvrecon_cli("submit", "x.npy", "--config", nodes[0].site, "--id", "submitted", *flags, cwd=tmp_path)
    assert finished.returncode == 0 and "joined block 0 of stream by-hand" in finished.stdout
    assert [path.name for path in (tmp_path / "submitted").iterdir()] == ["report.json"]
    assert clients[1].wait_block("by-hand", 0).block_samples == SAMPLES


def test_two_arrays_are_a_block_of_one():
    pair = simulate(3, SAMPLES, seed=104)
    result = cvrecon.reconcile(*pair, stream="link", block_samples=1e9, **BOUND)
    assert result.alice_secret == result.bob_secret and 8 * len(result.bob_secret) == result.report.secret_bits > 0
    for options, cause in (({"stream": "link"}, "needs a bound"), ({"block_samples": 5, **BOUND}, "needs a stream")):
        with pytest.raises(cvrecon.InputError, match=cause):
            cvrecon.reconcile(*pair, **options)


def test_the_demo_runs_a_stream_to_an_etsi_key(cvrecon_cli, tmp_path):
    finished = cvrecon_cli("demo", "--distance-km", 5, "--stream", "link", "--samples", 2**17, "--out", tmp_path)
    assert finished.returncode == 0, finished.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert "the same 256-bit key" in finished.stdout and report["used_batches"] == report["batches"] > 1
