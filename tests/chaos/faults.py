"""The faults, and the moments at which they fall."""

import itertools
import signal
import time

from tests.chaos import disk
from tests.chaos.batches import ROLES
from tests.chaos.operating import other

GENTLE = {"kill": 3, "cut": 1}
DAMAGE = {"kill": 2, "cut": 1, "flip": 5, "truncate": 2, "delete": 2}
ROLLBACKS = {"restore file": 3.5, "restore folder": 1.5, "wipe": 0.4}
_MOMENTS = {"running": 5, "stopped": 3, "starting": 1.5, "recovering": 1}
_KEPT_BACKUPS = 5


class Faults:
    def __init__(self, operator, relay, judge, random, diary):
        self._operator, self._relay, self._judge, self._random, self._diary = operator, relay, judge, random, diary
        self._backups = {role: [] for role in ROLES}  # those that the peer knows to be old
        self._unwitnessed = {role: [] for role in ROLES}
        self._unplaceable = set()  # backups from before a round that may have taken both ledgers
        self._numbers = itertools.count()
        self.total = 0

    def back_up(self, role):
        site = self._operator.sites[role]
        is_hot = site.process is not None and site.process.poll() is None
        target = site.folder.parent / f"{role}-backup-{next(self._numbers)}-{'hot' if is_hot else 'cold'}"
        disk.copy(site.state, target, self._random)
        self._unwitnessed[role].append(target)
        self._diary(f"{role}: {target.name}")

    def note_witness(self, role):
        """The peer has seen this site go beyond all its backups."""
        backups = self._backups[role]
        backups += self._unwitnessed[role]
        self._unwitnessed[role].clear()
        if set(self._judge.forgot_in.values()) == {self._judge.round}:
            self._unplaceable.update(backups)
        while len(backups) > _KEPT_BACKUPS:
            disk.wipe(backups.pop(self._random.randrange(len(backups) - 1)))

    def strike(self, weights, victim):
        """One fault, if there is something for it to hit. Only the `victim` is ever rolled back."""
        kind, moment = self._draw(weights), self._draw(_MOMENTS)
        role = victim if kind in ROLLBACKS else self._random.choice(ROLES)
        if kind == "cut" or (kind == "kill" and moment == "stopped"):
            moment = "running"
        self._reach(role, moment, kind)
        if self._random.random() < 0.15:
            self.back_up(role)
        if kind not in GENTLE:
            self._operator.note_damage(role)
        if what := getattr(self, "_" + kind.replace(" ", "_"))(role):
            self._diary(f"{role}: FAULT {kind} while {moment}: {what}")
            self._judge.count(f"fault: {kind}")
            self._judge.count(f"moment: {moment}")
            self.total += 1

    def _draw(self, weights):
        return self._random.choices(list(weights), list(weights.values()))[0]

    def _reach(self, role, moment, kind):
        operator, random = self._operator, self._random
        if moment == "running":
            operator.start_both() if random.random() < 0.7 else operator.start(role)
            time.sleep(random.uniform(0, 1.2))
        elif moment == "stopped":
            operator.stop(role, random.choice((signal.SIGKILL, signal.SIGKILL, signal.SIGTERM)))
        elif moment == "starting":
            operator.launch(role, role)
        else:
            is_told = operator.rolled_back == role and random.random() < 0.3
            operator.launch(role, "recover", *["--restored"] * is_told)
        if moment in ("starting", "recovering"):
            time.sleep(random.uniform(0, operator.seconds["start" if moment == "starting" else "recover"]))
        operator.protect_witness(role)
        if kind in ROLLBACKS:
            if operator.is_node(role) and not operator.rolled_back:
                operator.summon_witness(role)
            operator.rolled_back = role

    def _kill(self, role):
        victims = [role, other(role)] if self._random.random() < 0.2 else [role]
        for victim in victims:
            self._operator.stop(victim)
        return " and ".join(victims)

    def _cut(self, _):
        if self._operator.rolled_back or self._random.random() < 0.5:
            self._relay.cut()
            return "for a moment"
        self._relay.is_down = True
        self._relay.cut()
        time.sleep(self._random.uniform(0, 1))
        return "until further notice"

    def _flip(self, role):
        return self._damage(role, disk.flip)

    def _truncate(self, role):
        return self._damage(role, disk.truncate)

    def _delete(self, role):
        return self._damage(role, disk.delete)

    def _damage(self, role, change):
        state = self._operator.sites[role].state
        files = [file for file in disk.files_of(state) if role in self._judge.may_forget or not disk.is_memory(file)]
        file = disk.choose(files, self._random)
        if file and disk.is_memory(file):
            self._judge.forgot_in[role] = self._judge.round
        return file and change(state / file, self._random) and str(file)

    def _restore_file(self, role):
        state, backup = self._operator.sites[role].state, self._backup(role)
        files = [file for file in disk.files_of(backup) if disk.differs(backup / file, state / file)] if backup else []
        present = [file for file in files if (state / file).exists()]
        file = disk.choose(present if present and self._random.random() < 0.75 else files, self._random)
        is_in_place = self._random.random() < 0.5
        if not file:
            return None
        # A database's mark goes with it at times, which leaves only the peer to notice.
        marks = {"ledger.sqlite": ["marks/ledger"], "etsi.sqlite": ["marks/pool"]}.get(str(file), [])
        chosen = [file, *(marks if self._random.random() < 0.5 else [])]
        done = [str(each) for each in chosen if disk.put(backup / each, state / each, is_in_place)]
        return done and f"{done} of {backup.name}, {'in place' if is_in_place else 'by rename'}"

    def _restore_folder(self, role):
        state, backup, is_cleared = self._operator.sites[role].state, self._backup(role), self._random.random() < 0.7
        if not backup:
            return None
        if is_cleared:
            disk.wipe(state)
        disk.copy(backup, state, self._random)
        return f"{backup.name}, {'in place of' if is_cleared else 'over'} the files"

    def _wipe(self, role):
        self._judge.forgot_in[role] = self._judge.round
        disk.wipe(self._operator.sites[role].state)
        return "all"

    def _backup(self, role):
        self._judge.forgot_in[role] = self._judge.round
        backups = self._backups[role]
        backup = backups and self._random.choice([*backups, backups[-1], backups[-1]])
        if backup and backup in self._unplaceable:
            self._operator.damaged.add(other(role))
        return backup
