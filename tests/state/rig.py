"""Two real nodes with ETSI ports and a relay between them, for tests that stop and start them often."""

import base64
import shutil
import sqlite3
from contextlib import closing

import httpx

from tests.chaos.commands import Command
from tests.services.harness import LocalPair, gaussian_pair, until
from tests.services.relay import Relay

SECRET = {"eve_bits_per_sample": 0.3}
ETSI = SECRET | {"delivery": "etsi"}


class Rig(LocalPair):
    def __init__(self, folder):
        super().__init__(folder, etsi=True)
        self.relay = Relay(self.alice.port)

    def __exit__(self, *_):
        super().__exit__()
        self.relay.__exit__()

    def site_and_peer(self, role):
        return self.sites if role == "alice" else self.sites[::-1]

    def start(self, *sites):
        """Both by default."""
        for site in sites or self.sites:
            options = ["--peer-url", self.relay.url] if site is self.bob else []
            site.process = Command(_words(site, site.role, *options), site.log_file)
        for site in sites or self.sites:
            site.await_health()
        return self

    def stop(self):
        for site in self.sites:
            site.stop()

    def run(self, site, command, *options):
        """The exit status and the output of a command that ends by itself."""
        output_file = self.folder / "output"
        output_file.write_text("")
        status, output = Command(_words(site, command, *options), output_file).wait(), output_file.read_text()
        assert "Traceback" not in output and "internal error" not in output, output
        return status, output

    def recover(self, site, *options):
        """Leaves the node stopped, and returns what the command says."""
        site.stop()
        status, output = self.run(site, "recover", *options)
        assert status == 0, output
        assert self.run(site, "check")[0] == 0
        return output

    def finish(self, batch_id, seed, samples=30_000, snr=3, **options):
        report = self.ended(self.submit(gaussian_pair(seed, samples, snr), batch_id, **options))
        assert report["state"] == "done", report["error"]
        return report

    def submit_and_cut(self, batch_id, seed, condition, **options):
        """The link goes down for good before the first message of Alice's that she sends with the condition true."""
        faults = self.relay.faults
        self.relay.goes_down_when = condition
        self.submit(gaussian_pair(seed), batch_id, **options)
        until(lambda: self.relay.faults > faults)

    def assert_fresh_keys_flow(self, seed):
        """Every key that either site can issue, after one more batch, is redeemed by the other. Returns them all."""
        self.finish(f"fresh-{seed}", seed, **ETSI)
        keys = {}
        for site, peer in (self.sites, self.sites[::-1]):
            issued = issue(site, stock(site))
            assert redeem(peer, issued) == issued
            keys |= issued
        until(lambda: not any(warnings_of(site) for site in self.sites))
        return keys


def _words(site, command, *options):
    return [command, "--config", str(site.folder / "config.toml"), *options]


def ask(site, route, **body):
    url = f"{site.etsi_url}/api/v1/keys/{'bob' if site.role == 'alice' else 'alice'}/{route}"
    return httpx.post(url, json=body, verify=site.application_tls(), timeout=60, trust_env=False)


def ask_for(site, key_ids):
    return ask(site, "dec_keys", key_IDs=[{"key_ID": key_id} for key_id in key_ids])


def stock(site):
    return ask(site, "status").raise_for_status().json()["stored_key_count"]


def issue(site, number=1):
    return keys_of(ask(site, "enc_keys", number=number))


def redeem(site, key_ids):
    return keys_of(ask_for(site, key_ids))


def keys_of(reply):
    assert reply.status_code == 200, reply.text
    return {key["key_ID"]: base64.b64decode(key["key"]) for key in reply.json()["keys"]}


def is_put_off(reply, code):
    return reply.status_code == 503 and reply.json()["message"].endswith(f"[{code}]")


def warnings_of(site):
    return {warning["code"] for warning in site.status()["warnings"]}


def logged(site):
    return {event["event"] for event in site.events()}


def first_value(database, query):
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(query).fetchone()[0]


def back_up(site, name="backup"):
    return shutil.copytree(site.state, site.folder / name)


def restore(site, backup):
    shutil.rmtree(site.state)
    shutil.copytree(backup, site.state)
