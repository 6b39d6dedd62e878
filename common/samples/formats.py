"""Recognise a file's format by its content."""

import re
from typing import IO

from common.samples.messages import empty, unreadable
from common.samples.spool import file_size
from common.samples.text.cells import is_number
from common.samples.text.source import HEAD_BYTES, decode_head

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "zip",
    b"PK\5\6": "zip",
    b"\x1f\x8b\x08\x00": "gzip",
    b"\x1f\x8b\x08\x08": "gzip",
    b"\xfd7zXZ\0": "xz",
}
_PICKLE = "a pickle, which is never loaded; save the array with numpy.save"
_REFUSED = {
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
    **dict.fromkeys([b"cnumpy", b"(lp0", b"(dp0", b"]q\0", b"}q\0"], _PICKLE),
    b"\xd0\xcf\x11\xe0": "a spreadsheet or an office document; save it as CSV",
    b"TDSm": "a TDMS file; export it as HDF5, CSV or raw binary",
    b"PAR1": "a Parquet file; export it as .npy or CSV",
}


def recognise(file: IO[bytes], has_dtype: bool) -> str:
    """A file that describes itself is read as it says, since one `--dtype` serves the files of both sites."""
    file.seek(0)
    head = file.read(HEAD_BYTES)
    if not head:
        raise empty()
    for signature, format in _SIGNATURES.items():
        if head.startswith(signature):
            return format
    if _has_hdf5_signature(file):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head[124:128] in (b"\0\1IM", b"\1\0MI") and head[:4].isalpha():
        return "mat5"
    if head[257:262] == b"ustar":
        return "tar"
    text = decode_head(head)
    if text is not None and re.match(r'\s*\{\s*"', text):
        return "sigmf"
    if has_dtype:
        return "text" if text is not None and _is_lines_of_numbers(text) else "raw"
    for signature, what in _REFUSED.items():
        if head.startswith(signature):
            raise unreadable(f"is {what}")
    if text is None:
        raise unreadable(
            "is not .npy, .npz, MATLAB, HDF5, SigMF or text; if it is raw binary, give its type with --dtype"
        )
    return "text"


def _has_hdf5_signature(file: IO[bytes]) -> bool:
    """It stands at byte 0, 512, 1024, 2048 and so on, after a block that is the user's own."""
    offset = 0
    while offset < file_size(file):
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
        offset = max(512, 2 * offset)
    return False


def _is_lines_of_numbers(text: str) -> bool:
    """The bytes of an 8-bit ADC can all be printable, but they do not spell numbers."""
    words = re.findall(r'[^\s,;"]+', text[len(text) // 2 :][-4000:])
    numbers = sum(len(word) for word in words if len(word) < 60 and is_number(word))
    return bool(re.search(r"[\r\n]", text) or len(words) > 50) and 2 * numbers > sum(map(len, words))
