"""The invariants, over everything that the two nodes have ever answered."""

import base64
import hashlib
import threading
import time
from collections import Counter, defaultdict

from tests.services.leaks import leaked

HANG_SECONDS = 90
_WINDOW = 8  # bytes; two keys that share 15 in a row share a window
_LOST_COUNT_BITS = 64  # a sample: what a node counts where it has lost the true figure


class Violation(AssertionError):
    pass


def eventually(condition, what):
    deadline = time.monotonic() + HANG_SECONDS
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            raise Violation(f"hang: waited in vain until {what}")
        time.sleep(0.03)
    return outcome


class Judge:
    """Thread-safe. It collects violations instead of raising, so that one round shows all of its own."""

    def __init__(self):
        self.violations, self.counts = [], Counter()
        self.round, self.is_gentle = 0, True
        self.may_forget = set()  # the sites whose ledger this round may hit
        self.forgot_in = {"alice": -1, "bob": -1}  # the last round that did
        self._lock = threading.RLock()
        self._contents, self._windows, self._handed_out, self._users, self._frames = {}, {}, set(), {}, {}
        self._leaks, self._lost_counts = {}, {}
        self._final_leaks, self._once_lost = defaultdict(set), set()

    def begin_round(self, is_gentle, may_forget):
        self.round, self.is_gentle, self.may_forget = self.round + 1, is_gentle, set(may_forget)
        self._lost_counts = {place: bits for place, bits in self._lost_counts.items() if place[0] not in may_forget}

    def require(self, condition, text):
        if not condition:
            self.violations.append(text)
        return condition

    def count(self, name, number=1):
        with self._lock:
            self.counts[name] += number

    def remembers(self, role, batch):
        """Whether nothing can have taken this batch from the site's ledger, now or by the end of the round."""
        return role not in self.may_forget and self.forgot_in[role] < batch.round

    def saw_etsi_key(self, role, key_id, key):
        with self._lock:
            self.require((role, key_id) not in self._handed_out, f"key twice: {role} handed out {key_id} again")
            self._handed_out.add((role, key_id))
            if self._is_first(key_id, key, role):
                self._enter_bytes(key_id, key)

    def saw_result(self, role, batch, part, content):
        with self._lock:
            if self._is_first(f"{batch.id}/{part}", content, role) and part == "secret":
                self._enter_bytes(batch.id, content)
            if part == "key":
                owner = self._windows.setdefault(_digest(content), batch.id)
                self.require(owner == batch.id, f"key twice: {owner} and {batch.id} have the same")

    def _is_first(self, name, content, role):
        is_first = name not in self._contents
        known = self._contents.setdefault(name, _digest(content))
        self.require(known == _digest(content), f"two keys under one id: {role} gave other bytes for {name}")
        return is_first

    def _enter_bytes(self, name, content):
        windows = [content[start : start + _WINDOW] for start in range(len(content) - _WINDOW + 1)]
        owners = {self._windows[window] for window in windows if window in self._windows}
        self.require(not owners, f"key twice: {name} has bytes of {sorted(owners)}")
        self._windows.update(dict.fromkeys(windows[::_WINDOW], name))

    def least_leak(self, role, batch):
        """To be taken before a request, since replies to two threads may overtake each other."""
        return max(self._leaks.get((role, batch.id), 0), self._lost_counts.get((role, batch.id), 0))

    def saw_report(self, role, batch, report, least_leak):
        leak, place = leaked(report), (role, batch.id)
        with self._lock:
            if report["state"] in ("done", "failed"):
                if place in self._once_lost and leak in self._final_leaks[place]:  # a backup holds its other life
                    self._leaks[place] = min(leak, self._leaks.get(place, 0))
                    self._lost_counts.pop(place, None)
                self._final_leaks[place].add(leak)
            least_leak = min(least_leak, self.least_leak(role, batch))
            self.require(leak >= least_leak, f"leak fell: from {least_leak} to {leak} at {role}: {_brief(report)}")
            if leak < _LOST_COUNT_BITS * batch.samples:
                self._leaks[place] = max(leak, self._leaks.get(place, 0))
            elif role not in self.may_forget:  # else an older copy may bring the true figure back
                self._lost_counts[place] = leak
            if report["state"] == "done":
                user = self._users.setdefault(batch.seed, batch.id)
                self.require(user == batch.id, f"samples used twice: by {user} and {batch.id}")

    def saw_no_batch(self, role, batch):
        """A site that has lost a batch with its ledger counts from 0 if it is given the id again."""
        with self._lock:
            self.require(not self.remembers(role, batch), f"lost: {role} no longer knows {batch.id}")
            self._once_lost.add((role, batch.id))
            self._leaks.pop((role, batch.id), None)
            self._lost_counts.pop((role, batch.id), None)

    def published(self, batch, frame):
        return self._frames.get((batch.id, frame))

    def saw_frame(self, batch, frame, view, earlier):
        self.require(not earlier or _extends(view, earlier), f"published twice: frame {frame} of {batch.id} changed")
        self._frames[batch.id, frame] = view

    def retire(self, batch):
        self._frames = {place: view for place, view in self._frames.items() if place[0] != batch.id}


def _extends(later, earlier):
    """What was published about a frame may grow, and never change."""
    return all(later[part] == earlier[part] for part in ("tag_key", "tag", "masked")) and all(
        all(then[part] in (None, now[part]) for part in ("plane", "code", "syndrome"))
        and base64.b64decode(now["extension"] or "").startswith(base64.b64decode(then["extension"] or ""))
        and all(now[part][: len(then[part])] == then[part] for part in ("plane_power_sums", "core_power_sums"))
        for now, then in zip(later["levels"], earlier["levels"], strict=True)
    )


def _digest(content):
    return hashlib.sha256(content).digest()


def _brief(report):
    return {name: report[name] for name in ("id", "state", "error")}
