"""The two sites' finished folders, as the batches of one block."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from common.model.batch import Batch
from common.model.calibration import Calibration, calibration_query, parse_calibration
from common.model.errors import InputError
from common.model.options import BatchOptions
from common.samples import Samples
from common.samples.bases import packed_bases
from common.samples.exclusions import read_indices
from cvrecon._acquisitions.acquisition import Acquisition, list_acquisitions, names_within
from cvrecon._acquisitions.readings import open_both
from cvrecon._local import check_pair, check_terms, pair_mask

_NEEDED_KEYS = {key for key, field in Calibration.model_fields.items() if field.is_required()}


class FolderPair:
    """`stems` have samples at both sites, and `unpaired` are files that have no twin, or no samples.

    `calibration` and `exclude` hold for every batch, beside its own side files.
    """

    def __init__(
        self,
        alice: Path,
        bob: Path,
        pattern: str,
        options: BatchOptions,
        calibration: Path | None,
        exclude: Path | None,
    ) -> None:
        self.folders, self.options, self._exclude = (alice, bob), options, exclude
        self._common_keys = calibration_query(calibration)
        if exclude:
            read_indices(exclude)  # to name a bad list once, and not for every batch
        self._sides = [
            list_acquisitions(one, pattern, names_within(one, [calibration, exclude])) for one in (alice, bob)
        ]
        hers, his = ([stem for stem, each in side.items() if "samples" in each.files] for side in self._sides)
        paired = set(hers) & set(his)
        self.stems = [stem for stem in hers if stem in paired]
        self.unpaired = [each for side in self._sides for stem, each in side.items() if stem not in paired]

    def has_bound(self, stem: str) -> bool:
        has_side_file = any("calibration" in side[stem].files for side in self._sides)
        return has_side_file or bool(self._common_keys) or self.options.eve_bits_per_sample is not None

    def batches(self, stem: str, readings: tuple[Mapping[str, str], ...], spool: Path) -> tuple[Batch, Batch]:
        """Alice's and Bob's. Raises InputError, which names the file."""
        halves = [side[stem] for side in self._sides]
        for half in halves:
            half.check_names()
        if not self.has_bound(stem):
            raise InputError(f"{halves[0].paths[0]}: has no calibration at either site", "no_secret_bound")
        calibrations = self._calibration(*halves), self._calibration(*reversed(halves))
        alice, bob = open_both([partial(half.open, spool) for half in halves], readings)
        bases_files = [path for half in halves for path in half.files.get("basis", [])]
        if not bases_files:
            check_pair(alice, bob)
            pair_mask(alice, bob, self._exclude)
        hers, his = map(self._batch, halves, (alice, bob), calibrations)
        if bases_files:
            try:
                check_terms(hers, his)
            except InputError as error:
                raise InputError(f"{bases_files[0]}: {error}", error.code) from None
        return hers, his

    def _batch(self, half: Acquisition, samples: Samples, calibration: Calibration | None) -> Batch:
        excluded, bases = half.excluded_mask(self._exclude, samples), half.bases()
        batch = Batch(half.stem, samples.values, self.options, excluded, calibration, samples.samples_per_entry)
        return replace(batch, bases=packed_bases(bases, samples)) if bases else batch

    def _calibration(self, own: Acquisition, other: Acquisition) -> Calibration | None:
        """What was measured for this batch, at either site, goes before what was given for all."""
        ours, theirs = own.calibration_keys(), other.calibration_keys()
        borrowed = {key: theirs[key] for key in theirs if not ours or key in _NEEDED_KEYS | self._common_keys.keys()}
        try:
            return parse_calibration(self._common_keys | borrowed | ours or None)
        except InputError as error:
            file = (own.files.get("calibration") or other.files.get("calibration") or own.paths)[0]
            raise InputError(f"{file}: {error}", error.code) from None
