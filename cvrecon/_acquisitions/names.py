"""What a file is to its acquisition, by its name alone."""

import fnmatch
import os
import re
from typing import Literal, NamedTuple

Kind = Literal["samples", "calibration", "exclude", "basis", "misnamed", "note"]

_FORMATS = re.compile(
    r"(\.(np[yz]|mat|h5|hdf5?|[ct]sv|txt|dat|bin|raw|sigmf(-meta|-data)?|tar|gz|xz|zip))+$", re.IGNORECASE
)
_NOTES = re.compile(r"\.(json|toml|ya?ml|ini|xml|log|md|pdf|png|jpe?g|svg|fig|md5|sha\d+|py|m|db|done)$", re.IGNORECASE)
# Wider than the names that are read, so that a side file with a slip in its name is not passed over.
_SIDE = re.compile(r"(?P<stem>.+?)\.(?P<word>cal|calib\w*|exclu\w*|bas[ie]s)(?P<rest>\..*)?$", re.IGNORECASE)
_HIDDEN = ".~#"
_DRAFT = re.compile(
    r"~$|\.(tmp|temp|part|partial|filepart|crdownload|download|incomplete|swp|lock|bak)(\.[^.]*)?$|\.tmp\w+$"
    r"|^tmp([-_.]|\w{8}(\.|$))",
    re.IGNORECASE,
)


class Name(NamedTuple):
    stem: str
    kind: Kind
    is_draft: bool


def classify(name: str, pattern: str = "*") -> Name:
    """A file that would be samples, and does not match `pattern`, is a note."""
    plain = name.lstrip(_HIDDEN)
    is_draft = plain != name or bool(_DRAFT.search(name))
    if side := _SIDE.fullmatch(plain):
        return Name(_without_formats(side["stem"]), _side_kind(side, is_draft), is_draft)
    stem, suffix = os.path.splitext(plain)
    is_note = _NOTES.search(name) or not fnmatch.fnmatch(name, pattern)
    # A number after the last dot counts acquisitions, and names no format.
    return Name(_without_formats(plain if suffix[1:].isdigit() else stem), "note" if is_note else "samples", is_draft)


def natural_order(stem: str) -> str:
    """A key under which run-9 comes before run-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(24), stem) + "\0" + stem


def _without_formats(stem: str) -> str:
    return _FORMATS.sub("", stem)


def _side_kind(side: re.Match[str], is_draft: bool) -> Kind:
    match side["word"].lower():
        case "calibration" if is_draft or (side["rest"] or "").lower() in (".toml", ".json"):
            return "calibration"
        case "exclude":
            return "exclude"
        case "basis":
            return "basis"
    return "misnamed"
