"""The files of one folder that share a stem: one site's half of a batch."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from common.model.calibration import calibration_query
from common.model.errors import InputError
from common.samples import Samples, check_batch, open_samples, sigmf
from common.samples.bases import read_bases
from common.samples.exclusions import exclusion_mask, read_indices
from cvrecon._acquisitions.names import Kind, classify, natural_order
from cvrecon._client.calls import check_id


@dataclass(frozen=True)
class Acquisition:
    """`drafts` are the kinds of side file that so far stand only under a temporary name."""

    folder: Path
    stem: str
    files: Mapping[Kind, list[Path]]
    drafts: frozenset[Kind]

    @classmethod
    def of(cls, folder: Path, stem: str, names: Iterable[str]) -> "Acquisition":
        files: dict[Kind, list[Path]] = {}
        drafts: set[Kind] = set()
        for name in sorted(names):
            _, kind, is_draft = classify(name)
            if is_draft:
                drafts.add(kind)
            else:
                files.setdefault(kind, []).append(folder / name)
        return cls(folder, stem, files, frozenset(drafts - files.keys() - {"samples", "note"}))

    @property
    def paths(self) -> list[Path]:
        """The samples come first."""
        return [path for kind in sorted(self.files, key=lambda kind: kind != "samples") for path in self.files[kind]]

    def written_ns(self) -> int:
        """When the samples last changed, by the folder's clock; 0 if there are none."""
        return max((path.stat().st_mtime_ns for path in self.files.get("samples", [])), default=0)

    def check_names(self) -> None:
        """Raise InputError unless the stem is an id, and every side file can be honoured."""
        try:
            check_id(self.stem)
        except InputError as error:
            raise InputError(f"{self.paths[0]}: {error}; rename it at both sites", error.code) from None
        if paths := self.files.get("misnamed"):
            raise InputError(
                f"{paths[0]}: looks like a side file, but those are named {self.stem}.calibration.toml or .json, "
                f"{self.stem}.exclude.* and {self.stem}.basis.*"
            )
        if self.drafts:
            raise InputError(f"{self.paths[0]}: its {min(self.drafts)} file still has a temporary name")

    def samples_file(self) -> Path:
        """Of a SigMF recording, the metadata."""
        paths = self.files["samples"]
        if meta := next((path for path in paths if path.suffix.lower() == sigmf.META), None):
            (data,) = (piece for piece in sigmf.pair_as_archive(meta) or [] if isinstance(piece, Path))
            if data not in paths:
                raise InputError(f"{meta}: its data file {data.name} must have the same stem, and match any --pattern")
            paths = [path for path in paths if path != data]
        elif paths[0].suffix.lower() == sigmf.DATA:
            raise InputError(f"{paths[0]}: its {sigmf.META} file is not beside it", "unreadable_file")
        return _only(paths, "keep one, or choose with --pattern")

    def open(self, spool: Path, **reading: str) -> Samples:
        samples = open_samples(self.samples_file(), spool=spool, **reading)
        check_batch(samples)
        return samples

    def calibration_keys(self) -> dict[str, str]:
        """Those of its side file, if it has one."""
        paths = self.files.get("calibration")
        return calibration_query(_only(paths, "keep one")) if paths else {}

    def bases(self) -> Samples | None:
        paths = self.files.get("basis")
        return read_bases(_only(paths, "keep one")) if paths else None

    def excluded_entries(self, common: Path | None) -> NDArray[np.int64] | None:
        """Those of all its lists, and of the one that is `common` to all acquisitions."""
        lists = [read_indices(path).values.astype(np.int64) for path in self._exclusion_files(common)]
        joined = np.concatenate(lists) if lists else None
        # Short lists that overlap would look like a mask.
        return np.unique(joined) if joined is not None and len(np.unique(joined)) <= 2 and len(lists) > 1 else joined

    def excluded_mask(self, common: Path | None, samples: Samples) -> NDArray[np.uint8] | None:
        """The same, checked against the samples, as `Batch.excluded`."""
        masks = [exclusion_mask(path, samples) for path in self._exclusion_files(common)]
        return np.bitwise_or.reduce(masks) if masks else None

    def _exclusion_files(self, common: Path | None) -> list[Path]:
        return [*([common] if common else []), *self.files.get("exclude", [])]


def file_names(folder: Path) -> set[str]:
    """Subfolders are not entered."""
    with os.scandir(folder) as entries:
        return {entry.name for entry in entries if entry.is_file()}


def names_within(folder: Path, paths: Iterable[Path | None]) -> frozenset[str]:
    """Of files that an option names, those that lie among the acquisitions, and must not be taken for one."""
    return frozenset(path.name for path in paths if path and path.parent.resolve() == folder.resolve())


def list_acquisitions(folder: Path, pattern: str, ignored: frozenset[str]) -> dict[str, Acquisition]:
    """By stem, in natural order. Some may have side files and no samples."""
    groups: dict[str, list[str]] = {}
    for name in file_names(folder) - ignored:
        stem, kind, _ = classify(name, pattern)
        if kind != "note":
            groups.setdefault(stem, []).append(name)
    found = (Acquisition.of(folder, stem, groups[stem]) for stem in sorted(groups, key=natural_order))
    return {each.stem: each for each in found if each.files}


def _only(paths: list[Path], remedy: str) -> Path:
    if len(paths) > 1:
        raise InputError(f"{paths[0]}: {paths[1].name} belongs to the same batch; {remedy}", "ambiguous_input")
    return paths[0]
