"""The blocks of the workload's streams: closed early and read while the faults fall, and judged after each round."""

from types import SimpleNamespace

from tests.chaos.batches import KINDS, ROLES
from tests.chaos.judge import eventually

_KINDS = {kind.options["stream"]: kind for kind in KINDS if "stream" in kind.options}
_LATEST = 3  # blocks of a stream that keep their secrets


class Blocks:
    def __init__(self, routes, judge):
        self._routes, self._judge = routes, judge
        self._judged = dict.fromkeys(_KINDS, 0)  # by stream: how many

    def step(self, random):
        stream, routes, draw = random.choice(list(_KINDS)), self._routes[random.choice(ROLES)], random.random()
        if draw < 0.03:
            routes.close_block(stream)
        elif draw < 0.3 and (closed := routes.open_block(stream)):
            self._read(routes, stream, max(closed - random.randint(1, _LATEST), 0))

    def conclude(self, batches):
        """Once every batch has ended."""
        for stream, first in self._judged.items():
            closed = max(routes.open_block(stream) or 0 for routes in self._routes.values())
            for number in range(first, closed):
                reports = eventually(lambda place=(stream, number): self._ended(*place), f"{stream}/{number} ends")
                served = [self._read(routes, stream, number) for routes in self._routes.values()]
                members = [batch for batch in batches if _place(batch) == (stream, number)]
                self._judge_block(f"{stream}/{number}", reports, members, served)
            for number in range(max(first - _LATEST, 0), closed - _LATEST):
                for routes in self._routes.values():
                    routes.delete_block(stream, number)
            self._judged[stream] = max(first, closed)

    def _ended(self, stream, number):
        reports = [routes.block(stream, number) for routes in self._routes.values()]
        if self._judge.is_gentle and not all(reports):
            return None
        return None if any(each and each["state"] in ("open", "running") for each in reports) else reports

    def _read(self, routes, stream, number):
        if (secret := routes.block_secret(stream, number)) is not None:
            self._judge.saw_result(routes.role, SimpleNamespace(id=f"{stream}/{number}"), "secret", secret)
        return secret is not None

    def _judge_block(self, name, reports, members, served):
        require, done = self._judge.require, [each for each in reports if each and each["state"] == "done"]
        self._judge.count("blocks with a secret", any(each["secret_bits"] for each in done))
        require(len({(each["secret_bits"], each["leaked_bits"]) for each in done}) < 2, f"two reports: {name}")
        if not self._judge.is_gentle:
            return
        errors = [each["error"] for each in reports]
        if require(len(done) == 2, f"lost: block {name} has failed: {errors}"):
            require(all(served) or done[0]["delivery"] == "etsi", f"lost: block {name} does not give its secret")
            sound = [each for each in members if each.round == self._judge.round and each.was_done]
            used = done[0]["used_batches"]
            require(used >= sum(not each.is_deleted for each in sound), f"lost: block {name} uses only {used} batches")


def _place(batch):
    report = batch.reports.get("alice") or {}
    return report.get("stream"), report.get("block")
