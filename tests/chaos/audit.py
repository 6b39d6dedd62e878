"""The end of a round, with both nodes mended: every batch ends, nothing is missing, and the link gives keys again."""

from tests.chaos.batches import KINDS, ROLES, SIZES
from tests.chaos.consumer import STOCK_KEY_BITS
from tests.chaos.judge import eventually

_LABEL_BITS = 128  # of each secret, which sign its key IDs
_MOST_KEYS = 1024  # in one request


class Audit:
    def __init__(self, workload, judge, random):
        self._workload, self._routes, self._judge, self._random = workload, workload.routes, judge, random
        self._stocks = dict.fromkeys(ROLES, 0)

    def run(self):
        workload = self._workload
        if not self._judge.is_gentle:
            self._hand_in_what_was_forgotten()
            workload.replay(self._random)
        for batch in workload.of_this_round:
            self._conclude(batch)
        for batch in workload.live:
            self._read(batch)
        for consumer in workload.consumers:
            consumer.redeem_all()
            if self._judge.is_gentle:
                self._count_stock(consumer)
        self._prove_life()
        workload.blocks.conclude(workload.live)
        for routes in self._routes.values():
            routes.review(workload.batches, limit=40)
        workload.retire_old_batches()
        for consumer in workload.consumers:
            self._stocks[consumer.issuer.role], consumer.stock_taken = consumer.issuer.stock(), 0

    def _hand_in_what_was_forgotten(self):
        """As a program would that finds its batch gone. It must not give a second key under the id."""
        for batch in self._workload.live:
            for role, other in (ROLES, ROLES[::-1]):
                was_held = role in batch.sent_to and not batch.is_replay
                if was_held and not self._routes[role].report(batch) and self._judge.remembers(other, batch):
                    self._routes[role].upload(batch)
                    self._conclude(batch)

    def _conclude(self, batch):
        for role in ROLES:
            if role not in batch.sent_to and not batch.is_deleted:
                self._routes[role].upload(batch)
                self._judge.require(role in batch.sent_to, f"dead: {role} does not take {batch.id}")
        eventually(lambda: self._has_ended(batch), f"{batch.id} ends")

    def _has_ended(self, batch):
        hers, his = (report and report["state"] for report in (self._routes[role].report(batch) for role in ROLES))
        is_open = {"waiting", "running"}.__contains__
        # These would wait for a twin until they expire.
        if hers == "waiting" and not is_open(his):
            self._routes["alice"].delete(batch)
        elif his == "waiting" and not hers:
            self._routes["bob"].delete(batch)
        return not is_open(hers) and not is_open(his)

    def _read(self, batch, is_owed=False):
        served, is_new = self._workload.inspect(batch), batch.round == self._judge.round
        if not batch.is_deleted and (is_owed or self._judge.is_gentle):
            everything = {(role, part) for role in ROLES for part in batch.kind.parts}
            missing = (everything if is_new and not batch.is_replay else batch.served) - served
            errors = [report["error"] for report in batch.reports.values()]
            self._judge.require(not missing, f"lost: {batch.id} does not give {sorted(missing)}: {errors}")
        batch.served = served

    def _count_stock(self, consumer):
        role, batches = consumer.issuer.role, self._workload.of_this_round
        reports = [batch.reports[role] for batch in batches if batch.kind.feeds_pool and batch.was_done]
        added = sum((report["secret_bits"] - _LABEL_BITS) // 2 // STOCK_KEY_BITS for report in reports)
        least = self._stocks[role] + added - consumer.stock_taken
        eventually(lambda: consumer.issuer.stock() >= least, f"{role} has the {least} keys that nobody has taken")

    def _prove_life(self):
        """A new batch of some kind, and one for the pool. At times the pool is emptied, so that all of it is tried."""
        kinds = [self._random.choice([kind for kind in KINDS if kind.feeds_pool == pooled]) for pooled in (False, True)]
        for kind in kinds:
            batch = self._workload.new_batch(kind, min(SIZES))
            self._conclude(batch)
            self._read(batch, is_owed=True)
        for consumer in self._workload.consumers:
            wanted = max(consumer.issuer.stock() - 10, 1) if self._random.random() < 0.5 else 1
            numbers = [min(_MOST_KEYS, wanted - start) for start in range(0, wanted, _MOST_KEYS)]
            is_alive = all(consumer.issue(number, STOCK_KEY_BITS, is_owed=True) for number in numbers)
            self._judge.require(is_alive, f"dead: {consumer.issuer.role} issues no keys")
            consumer.redeem_all()
            consumer.issue(2, STOCK_KEY_BITS, is_owed=True)  # to be redeemed across the next faults
