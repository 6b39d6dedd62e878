"""What to do about each acquisition that has been still for a while. The node is the only memory that lasts."""

import functools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from numpy.typing import NDArray

from common.model.calibration import calibration_query
from common.model.errors import InputError, ServiceError
from common.model.options import BatchOptions
from common.model.report import Report
from cvrecon._acquisitions.acquisition import Acquisition
from cvrecon._acquisitions.following import FollowedFolder, Sent, Tracked
from cvrecon._acquisitions.names import Kind
from cvrecon._acquisitions.wholeness import could_be_cut, has_blanks, names_open_for_writing
from cvrecon._client import Client
from cvrecon._watch.node import NodeUnavailable, PatientNode, is_about_credentials
from cvrecon._watch.outcomes import Outcomes

# How long files must be still, in multiples of the settling time.
UNPROVEN, SUSPECT = 5, 15
_ROUND_SECONDS = 1.0  # after which a backlog is interrupted for a new listing
_LONGEST_RETRY_SECONDS = 3600.0


@dataclass(frozen=True)
class Rules:
    """`calibration` and `exclude` are read anew for every batch, and go with its own side files."""

    options: BatchOptions
    reading: Mapping[str, str]
    calibration: Path | None
    exclude: Path | None
    node_is_calibrated: bool
    required: frozenset[Kind]
    settle_seconds: float
    deletes: bool


class Watcher:
    def __init__(
        self, folder: FollowedFolder, node: PatientNode, rules: Rules, spool: Path, say: Callable[[str], None]
    ) -> None:
        self._folder, self._node, self._rules, self._spool, self._say = folder, node, rules, spool, say
        self._outcomes = Outcomes(node, say)
        self._last_samples = 0
        self._found_at_node: list[str] = []
        self._is_folder_away = False

    def run(self) -> NoReturn:
        while True:
            try:
                is_caught_up = not self._list() or self._work_off()
                self._outcomes.tell()
            except NodeUnavailable:
                self._node.pause()
                continue
            if is_caught_up:
                self._folder.wait()

    def _list(self) -> bool:
        try:
            self._folder.refresh()
        except OSError as error:
            if not self._is_folder_away:
                self._say(f"Waiting for the folder: {self._folder.path}: {error.strerror}")
            self._is_folder_away = True
        else:
            self._is_folder_away = False
        return not self._is_folder_away

    def _work_off(self) -> bool:
        """Whether all that is due has been done."""
        deadline = time.monotonic() + max(_ROUND_SECONDS, 10 * self._folder.listing_seconds)
        being_written = functools.cache(lambda: names_open_for_writing(self._folder.path))
        for item in self._folder.due():
            try:
                self._attend(item, being_written)
            except InputError as error:
                # A share's read error, for one, passes with no change to the file.
                self._skip(item, str(error), error.code, may_pass=True)
            except ServiceError as error:
                if is_about_credentials(error) or error.message.startswith("delivery: "):
                    raise  # no file would fare better
                cause = f"{self._folder.acquisition(item).paths[0]}: {error.message.removeprefix('the upload: ')}"
                self._skip(item, cause, error.code, may_pass=(error.status or 0) >= 500)
            except OSError as error:
                cause = f"{error.filename or self._folder.path / item.stem}: {error.strerror}"
                self._skip(item, cause, "unreadable_file", may_pass=True)
            if time.monotonic() > deadline:
                return False
        if found := self._found_at_node:
            which = found[0] if len(found) == 1 else f"{len(found):,} batches, {found[0]} to {found[-1]}"
            self._say(f"The node already has {which}: not sent again.")
            found.clear()
        return True

    def _attend(self, item: Tracked, being_written: Callable[[], set[str]]) -> None:
        acquisition, settle = self._folder.acquisition(item), self._rules.settle_seconds
        item.keeps_its_turn = False
        if not acquisition.files:
            item.due = math.inf
        elif written := being_written().intersection(item.names):
            # Stillness counts from the close, which the next look is the first to see.
            item.still_since = item.due = time.monotonic() + settle
            self._tell(item, f"Waiting for {self._folder.path / min(written)}: it is open for writing.")
        elif report := self._report_of(acquisition):
            self._review(item, acquisition, report)
        elif "samples" not in acquisition.files:
            if self._has_been_still(item, SUSPECT * settle):
                self._tell(item, f"Waiting for the samples that {acquisition.paths[0]} belongs to.")
        elif missing := self._rules.required - acquisition.files.keys():
            item.due = math.inf
            self._tell(item, f"Waiting for {self._folder.path / item.stem}.{min(missing)}.*, which --require asks for.")
        else:
            acquisition.check_names()
            if item.stillness_needed is None:
                item.stillness_needed = settle * self._doubt(acquisition)
            item.keeps_its_turn = True
            if self._has_been_still(item, item.stillness_needed, and_then=item.due):
                self._upload(item, acquisition)

    def _report_of(self, acquisition: Acquisition) -> Report | None:
        """An upload cannot ask this: once a block has ended, its batches are erased, and a repetition is refused."""
        try:
            return self._node.report(acquisition.stem)
        except InputError:  # it is no id, which `check_names` says better
            return None

    def _has_been_still(self, item: Tracked, seconds: float, and_then: float = math.inf) -> bool:
        """It is next due when it has been, or else at `and_then`."""
        has_been = self._folder.listed_at >= item.still_since + seconds
        item.due = and_then if has_been else item.still_since + seconds
        return has_been

    def _doubt(self, acquisition: Acquisition) -> int:
        """Read it as the node will. Raises InputError if it is unusable, or by its own account not whole."""
        rules = self._rules
        acquisition.calibration_keys()
        samples = acquisition.open(self._spool, **rules.reading)
        count, count_before = len(samples.values), self._last_samples
        self._last_samples = count
        if has_blanks(samples, acquisition.excluded_mask(rules.exclude, samples)):
            return SUSPECT
        if could_be_cut(samples):
            return SUSPECT if count < count_before else UNPROVEN
        expected = self._folder.kinds_seen & {"calibration", "exclude", "basis"}
        has_bound = rules.calibration or rules.node_is_calibrated or rules.options.eve_bits_per_sample is not None
        if rules.options.stream and not has_bound:
            expected.add("calibration")
        return UNPROVEN if expected - acquisition.files.keys() else 1

    def _upload(self, item: Tracked, acquisition: Acquisition) -> None:
        rules, own_keys, file = self._rules, acquisition.calibration_keys(), acquisition.samples_file()
        query: dict[str, Any] = {**rules.options.model_dump(exclude_defaults=True), **rules.reading}
        query |= {
            **calibration_query(rules.calibration),
            **own_keys,
            "exclude": acquisition.excluded_entries(rules.exclude),
            "basis": bases.values if (bases := acquisition.bases()) else None,
        }
        sent = Sent(
            acquisition.written_ns(), _keys_hash(own_keys), *map(_entries_hash, (query["exclude"], query["basis"]))
        )
        self._node.ask(lambda client: client.upload(item.stem, file, **query))
        self._node.note_progress()
        item.due, item.is_at_node = math.inf, True
        item.sent = sent
        self._outcomes.follow(item.stem)
        sides = " and ".join(path.name for path in acquisition.paths if path not in acquisition.files["samples"])
        self._say(f"Uploaded {file}{f' with {sides}' if sides else ''} as {item.stem}.")
        if rules.deletes and self._folder.is_unchanged(item):
            for path in acquisition.paths:  # the samples first, so that they never lie there without a side file
                path.unlink(missing_ok=True)

    def _review(self, item: Tracked, acquisition: Acquisition, report: Report) -> None:
        """The node has this id: from before a restart, or else the files have changed since."""
        lacking = None if report.state == "failed" else self._lacking_side_file(item, acquisition, report)
        if lacking and not _are_other_samples(item, acquisition, lacking):
            self._withdraw(lacking, report)
        elif "samples" in acquisition.files:
            if item.is_at_node or lacking:
                cause = f"has changed since batch {item.stem} was uploaded; an id is used once, so it is not sent again"
                self._tell(item, f"warning: {acquisition.paths[0]} or a side file {cause} [id_used]")
            else:
                self._found_at_node.append(item.stem)
                if not report.ended:
                    self._outcomes.follow(item.stem)
        item.due, item.is_at_node = math.inf, True

    def _lacking_side_file(self, item: Tracked, acquisition: Acquisition, report: Report) -> Path | None:
        """One that the batch is known to lack."""
        files = acquisition.files
        if unread := files.get("misnamed"):
            return unread[0]
        if keys := acquisition.calibration_keys():
            if item.sent:
                lacks_it = item.sent.calibration != _keys_hash(keys)
            else:  # once a batch has started, its report may show the other site's calibration
                differs = not keys.items() <= calibration_query(report.calibration).items()
                lacks_it = differs and (report.state == "waiting" or report.calibration is None)
            if lacks_it:
                return files["calibration"][0]
        if "exclude" in files and (entries := acquisition.excluded_entries(self._rules.exclude)) is not None:
            has_changed = bool(item.sent and item.sent.exclusions != _entries_hash(entries))
            if self._lacks(lambda client: client.exclude(item.stem, entries), has_changed) and len(entries):
                return files["exclude"][0]
        if bases := acquisition.bases():
            has_changed = bool(item.sent and item.sent.bases != _entries_hash(bases.values))
            if self._lacks(lambda client: client.basis(item.stem, bases.values), has_changed):
                return files["basis"][0]
        return None

    def _lacks(self, send_list: Callable[[Client], None], has_changed: bool) -> bool:
        """The node takes only the batch's own list. Of an erased batch it no longer says, but this process may know."""
        try:
            self._node.ask(send_list)
        except ServiceError as error:
            if error.code != "id_used":
                raise
            return has_changed or "has been erased" not in error.message
        return False

    def _withdraw(self, late: Path, report: Report) -> None:
        self._node.ask(lambda client: client.delete(report.id))
        report = self._node.report(report.id) or report
        outcome = "The batch is deleted"
        if report.state == "done" and report.stream and report.block is not None:
            stream, number = report.stream, report.block
            if self._node.ask(lambda client: client.block(stream, number)).state not in ("open", "failed"):
                outcome = f"DO NOT USE the secret of block {number} of stream {stream}, which has closed with it"
        elif report.state == "done":
            outcome = "The batch is deleted here, but it was done: DO NOT USE its key at either site"
        self._say(
            f"warning: {late} came or changed after batch {report.id} was uploaded. {outcome}. Write side files before "
            "the samples, or give --require [late_side_file]"
        )

    def _skip(self, item: Tracked, cause: str, code: str, may_pass: bool) -> None:
        """Until its files change; if the cause may pass by itself, also after ever longer pauses."""
        now, least = time.monotonic(), UNPROVEN * self._rules.settle_seconds
        pause = min(max(now - item.still_since, least), _LONGEST_RETRY_SECONDS)
        item.due, item.keeps_its_turn = now + pause if may_pass else math.inf, False
        self._tell(item, f"warning: skipped until it changes: {cause} [{code}]")

    def _tell(self, item: Tracked, message: str) -> None:
        if item.told != hash(message):
            item.told = hash(message)
            self._say(message)


def _are_other_samples(item: Tracked, acquisition: Acquisition, side_file: Path) -> bool:
    """Whether a new acquisition has taken the name. Its side files say nothing against the old one's key."""
    written_ns = acquisition.written_ns()
    if item.sent:
        return written_ns not in (0, item.sent.written_ns)
    stat = side_file.stat()
    return written_ns > max(stat.st_mtime_ns, stat.st_ctime_ns)


def _keys_hash(keys: Mapping[str, str]) -> int:
    return hash(frozenset(keys.items()))


def _entries_hash(entries: NDArray[Any] | None) -> int:
    return hash(b"" if entries is None else entries.tobytes())
