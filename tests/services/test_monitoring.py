"""Metrics, logs and the schema."""

import json
import logging
import re
import subprocess
import sys
import time

import pytest

from common.node.logs import _Formatter
from tests.services.harness import new_id


def test_metrics_rise_by_what_the_report_says(pair, fresh_samples):
    before = [site.metrics() for site in pair.sites]
    report = pair.ended(pair.submit(fresh_samples()))
    for site, earlier in zip(pair.sites, before, strict=True):
        now = site.metrics()
        rise = {name: value - earlier.get(name, 0) for name, value in now.items()}
        assert rise["cvrecon_batches_total done"] == rise["cvrecon_http_responses_total 201"] == 1
        assert rise["cvrecon_samples_total reconciled"] == report["reconciled_samples"]
        assert {kind: rise[f"cvrecon_leaked_bits_total {kind}"] for kind in report["leak"]} == report["leak"]
        direction = "sent" if site is pair.alice else "received"
        assert rise[f"cvrecon_peer_bytes_total {direction}"] > report["leaked_bits"] / 8
        assert (now["cvrecon_efficiency"], now["cvrecon_peer_connected"]) == (report["efficiency"], 1)
        assert now["cvrecon_certificate_expiry_timestamp_seconds"] > time.time()


def test_logs_follow_a_batch_and_hold_no_secret(own_pair, fresh_samples):
    samples = fresh_samples()
    batch_id = own_pair.submit(samples)
    own_pair.ended(batch_id)
    for site, data in zip(own_pair.sites, samples, strict=True):
        refusals = site.client(own_pair.peer_token).get("/v1/batches").text
        refusals += site.put(new_id(), " ".join(map(str, data[:20])).encode() + b" \0\xff").text
        events = [event["event"] for event in site.events() if event.get("id") == batch_id]
        assert events == ["batch_accepted", "batch_started", "batch_done"]
        everything = site.log_file.read_text() + site.http.get("/metrics").text + refusals
        assert not any(secret in everything for secret in (site.token, own_pair.peer_token, *map(str, data[:20])))
        assert not re.search(r"(-?\d+[ ,]+){8}", everything)


def test_a_fault_is_logged_without_its_text():
    error = ValueError("could not convert 0.123456")
    record = logging.makeLogRecord({"name": "cvrecon", "msg": "batch_fault", "exc_info": (ValueError, error, None)})
    record.levelname = "ERROR"
    line = _Formatter("alice", as_json=True).format(record)
    assert json.loads(line)["exception"] == "ValueError" and "0.123456" not in line


@pytest.mark.parametrize("credential", ["operator", "peer"])
def test_schemathesis_finds_no_server_error(own_pair, fresh_samples, tmp_path, credential):
    """Some requests name a batch that is done, so that they get past the 404."""
    site, batch_id = own_pair.alice, own_pair.submit(fresh_samples())
    own_pair.ended(batch_id)
    schema = site.http.get("/openapi.json").json()
    for operation in (each for path in schema["paths"].values() for each in path.values()):
        for parameter in operation.get("parameters", []):
            if parameter["name"] == "id":
                parameter["example"] = batch_id
    (tmp_path / "schema.json").write_text(json.dumps(schema))
    token, choice = (site.token, "exclude") if credential == "operator" else (own_pair.peer_token, "include")
    options = {
        "url": site.url,
        "tls-verify": site.folder / "ca.pem",
        "header": f"Authorization: Bearer {token}",
        f"{choice}-path-regex": "/levels$",
        "checks": "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance",
        "phases": "examples,coverage,fuzzing",
        "max-examples": 15,
        "seed": 1,
    }
    command = [sys.executable, "-m", "schemathesis.cli", "run", "schema.json"]
    command += [f"--{name}={value}" for name, value in options.items()]
    before = site.metrics()
    run = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, env=site.environment() | {"no_proxy": "*"}
    )
    assert run.returncode == 0, run.stdout + run.stderr
    after, refused = site.metrics(), "cvrecon_http_responses_total 422"
    assert after[refused] > before.get(refused, 0) and "cvrecon_http_responses_total 500" not in after
