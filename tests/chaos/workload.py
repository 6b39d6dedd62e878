"""What the two sites' users do while the faults fall: hand in batches, read and delete them, and fetch ETSI keys."""

import contextlib
import random
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.chaos.batches import KINDS, ROLES, SIZES, Batch
from tests.chaos.blocks import Blocks
from tests.chaos.consumer import Consumer
from tests.services.leaks import leaked, surely_seen_by_alice

_MOST_OPEN = 3
_KEPT = 8  # batches that keep their files, so few that a damaged one is soon read


class Workload:
    def __init__(self, routes, judge, seed):
        self.routes, self._judge, self._seed = routes, judge, seed
        self.batches = {}  # all there have been
        self.live = []  # those that may have files
        self.blocks = Blocks(routes, judge)
        self.consumers = [Consumer(routes[one], routes[other], judge) for one, other in (ROLES, ROLES[::-1])]

    @contextlib.contextmanager
    def flowing(self):
        steps = [self._feed, self._watch, self.blocks.step, *(consumer.step for consumer in self.consumers)]
        enough = threading.Event()

        def repeat(number, step):
            draws = random.Random(f"{self._seed} {self._judge.round} {number}")
            while not enough.wait(draws.uniform(0, 0.15)):
                step(draws)

        with ThreadPoolExecutor(len(steps)) as threads:
            users = [threads.submit(repeat, *each) for each in enumerate(steps)]
            try:
                yield
            finally:
                enough.set()
        for user in users:
            user.result()

    @property
    def of_this_round(self):
        return [batch for batch in self.live if batch.round == self._judge.round]

    def new_batch(self, kind, samples, **fields):
        number = len(self.batches) + 1
        fields = {"seed": self._seed << 24 | number} | fields
        batch = Batch(f"{kind.name}-{number}", kind, samples=samples, round=self._judge.round, **fields)
        self.batches[batch.id] = batch
        self.live.append(batch)
        return batch

    def replay(self, random):
        """Samples that have given a key come again under a new id, while a site can still know them."""
        known = [
            batch
            for batch in list(self.batches.values())[-100:]
            if batch.was_done and any(self._judge.remembers(role, batch) for role in ROLES)
        ]
        if known:
            earlier = random.choice(known)
            self._judge.count("replays")
            self.new_batch(random.choice(KINDS), earlier.samples, seed=earlier.seed, is_replay=True)

    def _feed(self, random):
        unsent = [(batch, role) for batch in self.of_this_round for role in ROLES if role not in batch.sent_to]
        unsent = [(batch, role) for batch, role in unsent if not batch.is_deleted]
        for batch, role in random.sample(unsent, min(2, len(unsent))):
            self.routes[role].upload(batch)
        open_batches = [batch for batch in self.of_this_round if _seems_open(batch)]
        for batch in open_batches:
            self.routes["bob"].report(batch)
        draw = random.random()
        if draw < 0.04 and self.of_this_round:
            self.routes[random.choice(ROLES)].delete(random.choice(self.of_this_round[-3:]))
        elif draw < 0.08:
            self.replay(random)
        elif draw < 0.6 and len(open_batches) < _MOST_OPEN:
            (kind,) = random.choices(KINDS, [kind.weight for kind in KINDS])
            # A list that goes with a site's ledger cannot be missed.
            sites = [role for role in ROLES if role not in self._judge.may_forget]
            self.new_batch(kind, random.choice(SIZES), excluded_at=random.choice([*sites, None, None, None]))

    def _watch(self, random):
        if self.live:
            self.inspect(random.choice(self.live[-random.choice((3, 3, 100)) :]))

    def inspect(self, batch):
        """Read all that the sites give of a batch. Alice counts no less than she shows, or than Bob has received."""
        alice, bob = (self.routes[role] for role in ROLES)
        frames = batch.reports.get("alice", {"frames": {"total": 0}})["frames"]["total"]
        shown = sum(alice.published_bits(batch, frame) for frame in range(frames))
        bobs, hers = bob.report(batch), alice.report(batch)
        if hers and self._judge.remembers("alice", batch):
            is_exact = bobs and self._judge.is_gentle and batch.round == self._judge.round
            least = max(shown, surely_seen_by_alice(bobs) if is_exact else 0)
            self._judge.require(leaked(hers) >= least, f"leak too low: {leaked(hers)} for {least} in {batch.id}")
        done = [role for role, report in zip(ROLES, (hers, bobs), strict=True) if report and report["state"] == "done"]
        return {(role, part) for role in done for part in batch.kind.parts if self.routes[role].fetch(batch, part)}

    def retire_old_batches(self):
        while len(self.live) > _KEPT:
            batch = self.live.pop(0)
            for routes in self.routes.values():
                routes.delete(batch)
            self._judge.retire(batch)


def _seems_open(batch):
    return not (batch.is_deleted or batch.is_replay) and batch.state("bob") not in ("done", "failed")
