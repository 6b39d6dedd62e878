"""Requests to one node that may be dead or damaged. The judge sees every reply."""

import base64
import io

import httpx
import numpy as np

from tests.chaos.judge import HANG_SECONDS
from tests.services.harness import npy

_ALARMS = ("state_damaged", "state_restored")
_ETSI_FAULT = "its log has the place"
_NOT_SENT = httpx.Response(503, json={})


class Routes:
    def __init__(self, site, judge):
        self.role, self._judge, self._operator = site.role, judge, site.http
        self._peer = site.client((site.folder / "peer.token").read_text().strip())
        keys = f"{site.etsi_url}/api/v1/keys/{'bob' if site.role == 'alice' else 'alice'}"
        self._application = httpx.Client(base_url=keys, verify=site.application_tls(), trust_env=False)

    def close(self):
        self._peer.close()
        self._application.close()

    def _ask(self, client, method, path, **request):
        """None if the request may have arrived, and no whole reply came."""
        judge, what = self._judge, f"{method} {path} at {self.role}"
        try:
            reply = client.request(method, path, timeout=HANG_SECONDS, **request)
        except httpx.TransportError as error:
            judge.require(not isinstance(error, httpx.TimeoutException), f"hang: {what}")
            return _NOT_SENT if isinstance(error, httpx.ConnectError) else None
        if reply.headers.get("content-type") == "application/json":
            is_fault = "internal_error" in reply.text or _ETSI_FAULT in reply.text
            judge.require(not is_fault, f"internal error: {what}: {reply.text[:300]}")
        if reply.is_error and judge.is_gentle:
            judge.require(not any(code in reply.text for code in _ALARMS), f"false alarm: {what}: {reply.text}")
        return reply

    def status(self):
        reply = self._ask(self._operator, "GET", "/v1/status")
        return reply.json() if _is_good(reply) else None

    def upload(self, batch):
        """One try, with the exclusions first."""
        path, least = f"/v1/batches/{batch.id}", self._judge.least_leak(self.role, batch)
        reply = None
        if batch.excluded_at == self.role:
            reply = self._ask(self._operator, "PUT", f"{path}/exclude", content=npy(batch.exclusions))
        if batch.excluded_at != self.role or _is_good(reply):
            content = npy(batch.data(self.role))
            reply = self._ask(self._operator, "PUT", path, content=content, params=batch.kind.options)
        if _is_good(reply):
            self._take_report(batch, reply.json(), least if reply.status_code == 200 else 0)
            batch.held_by.add(self.role)
        if _is_good(reply) or _code(reply) in ("id_used", "samples_reused"):
            batch.sent_to.add(self.role)

    def delete(self, batch):
        batch.is_deleted = True
        return _is_good(self._ask(self._operator, "DELETE", f"/v1/batches/{batch.id}"))

    def report(self, batch, wait=0):
        was_held, least = self.role in batch.held_by, self._judge.least_leak(self.role, batch)
        reply = self._ask(self._operator, "GET", f"/v1/batches/{batch.id}", params={"wait": wait})
        if _is_good(reply):
            return self._take_report(batch, reply.json(), least)
        if _code(reply) == "batch_not_found" and was_held:
            self._judge.saw_no_batch(self.role, batch)
            batch.held_by.discard(self.role)
            batch.reports.pop(self.role, None)
        return None

    def review(self, batches, limit):
        """Judge the newest reports of the ledger. `batches` are all there have been, by id."""
        least = {batch: self._judge.least_leak(self.role, batch) for batch in list(batches.values())}
        query = {"limit": min(limit, 1000)}
        while limit > 0 and _is_good(reply := self._ask(self._operator, "GET", "/v1/batches", params=query)):
            for report in reply.json()["batches"]:
                if (batch := batches.get(report["id"])) in least:
                    self._take_report(batch, report, least[batch])
            query["cursor"] = reply.json()["next"]
            limit = limit - query["limit"] if query["cursor"] else 0

    def _take_report(self, batch, report, least_leak):
        self._judge.saw_report(self.role, batch, report, least_leak)
        batch.note(self.role, report)
        return report

    def fetch(self, batch, part):
        """Whether the site serves it."""
        reply = self._ask(self._operator, "GET", f"/v1/batches/{batch.id}/{part}")
        if not _is_good(reply):
            return False
        self._judge.saw_result(self.role, batch, part, reply.content)
        if part == "kept" and batch.excluded_at:
            is_filtered = not np.load(io.BytesIO(reply.content))[batch.exclusions].any()
            self._judge.require(is_filtered, f"excluded samples are in the key of {batch.id} at {self.role}")
        return True

    def published_bits(self, batch, frame):
        """What Alice shows that she has published on a frame."""
        earlier = self._judge.published(batch, frame)
        reply = self._ask(self._peer, "GET", f"/v1/batches/{batch.id}/frames/{frame}/levels")
        if not _is_good(reply):
            is_lost = earlier and _code(reply) == "frame_not_found" and self._judge.remembers("alice", batch)
            self._judge.require(not is_lost, f"lost: Alice no longer shows frame {frame} of {batch.id}")
            return 0
        self._judge.saw_frame(batch, frame, reply.json(), earlier)
        return sum(level["leaked_bits"] for level in reply.json()["levels"])

    def open_block(self, stream):
        reply = self._ask(self._operator, "GET", f"/v1/streams/{stream}")
        return reply.json()["blocks"] if _is_good(reply) else None

    def close_block(self, stream):
        self._ask(self._operator, "POST", f"/v1/streams/{stream}/close")

    def block(self, stream, number):
        reply = self._ask(self._operator, "GET", f"/v1/streams/{stream}/blocks/{number}")
        return reply.json() if _is_good(reply) else None

    def block_secret(self, stream, number):
        reply = self._ask(self._operator, "GET", f"/v1/streams/{stream}/blocks/{number}/secret")
        return reply.content if _is_good(reply) else None

    def delete_block(self, stream, number):
        self._ask(self._operator, "DELETE", f"/v1/streams/{stream}/blocks/{number}")

    def stock(self):
        reply = self._ask(self._application, "GET", "/status")
        return reply.json()["stored_key_count"] if _is_good(reply) else None

    def enc_keys(self, number, bits):
        """The status, or None if the reply was lost; and the IDs."""
        return self._keys(self._ask(self._application, "POST", "/enc_keys", json={"number": number, "size": bits}))

    def dec_keys(self, key_ids):
        body = {"key_IDs": [{"key_ID": key_id} for key_id in key_ids]}
        return self._keys(self._ask(self._application, "POST", "/dec_keys", json=body))

    def _keys(self, reply):
        keys = reply.json()["keys"] if _is_good(reply) else []
        for key in keys:
            self._judge.saw_etsi_key(self.role, key["key_ID"], base64.b64decode(key["key"]))
        return None if reply is None else reply.status_code, [key["key_ID"] for key in keys]


def _is_good(reply):
    return reply is not None and reply.is_success


def _code(reply):
    return reply.json().get("code") if reply is not None and reply.is_error else None
