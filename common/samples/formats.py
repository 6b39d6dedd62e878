"""Recognise a file's format by its content."""

import re
from typing import IO

from common.samples.messages import empty, unreadable
from common.samples.spool import file_size
from common.samples.text import octave
from common.samples.text.source import HEAD_BYTES, decode_head

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Each is long enough that raw samples do not start with it by chance.
_READ = {
    rb"\x93NUMPY": "npy",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x1f\x8b\x08[\0-\x1f]": "gzip",
    rb"\xfd7zXZ\0": "xz",
    rb"(RIFF|RIFX|RF64)....WAVE": "wav",
    rb"[A-Za-z]{4}.{120}(\0\x01IM|\x01\0MI)": "mat5",
    # MATLAB 4 has only a first header: a type, rows, columns, whether it is complex, and a name after its length.
    rb"[\0\x01\n\x14\x1e\x28\x32]\0{3}(...[\0-\x3f]){2}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]\w*\0": "mat4",
    rb"\0\0[\x03\x04].([\0-\x3f]...){2}\0{3}[\0\x01]\0{3}[\x02-\x40][A-Za-z]\w*\0": "mat4",
    rb".{257}ustar": "tar",
}
_EXPORT = "export it as CSV, .npy or HDF5"
_REFUSED = {
    rb"\x80[\x02\x03](c[\w.]+\n\w+\n|[\]}]q\0)|\x80[\x04\x05]\x95.{4}\0{4}|cnumpy|\([ld]p0\n|[\]}]q\0\(": (
        "a pickle, which is never loaded; save the array with numpy.save"
    ),
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or an office document; save it as CSV",
    rb"BZh[1-9]1AY&SY|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a": (
        "packed with bzip2, Zstandard, LZ4, 7-Zip or RAR; unpack it first"
    ),
    rb"AG(0[13]|10)...\0": f"a Keysight or Agilent oscilloscope file, with a header; {_EXPORT}",
    rb"RG0[1-3]...\0|\xa5\xa5[\0\x38]\0\0\0": f"a Rigol oscilloscope file, with a header; {_EXPORT}",
    rb".{0,50}WAVEDESC\0": f"a LeCroy oscilloscope file, with a header; {_EXPORT}",
    rb"..:WFM#|:WFM(P|O)": f"a Tektronix oscilloscope file, with a header; {_EXPORT}",
    rb"#0[-+]": "a SCPI reply under the block header #0; delete those two characters",
    rb"TDSm": f"a TDMS file; {_EXPORT}",
    rb"PAR1": f"a Parquet file; {_EXPORT}",
    rb"ARROW1|FEA1": f"an Arrow or Feather file; {_EXPORT}",
    rb"SIMPLE  =": f"a FITS file; {_EXPORT}",
    rb"CDF[\x01\x02\x05]\0": f"a classic netCDF file; {_EXPORT}",
    rb"SQLite format 3": f"an SQLite database; {_EXPORT}",
    rb"fLaC|OggS\0|\.snd\0|FORM....AIF[FC]": "a FLAC, Ogg, AU or AIFF sound file; convert it to WAV",
}


def recognise(file: IO[bytes], has_dtype: bool) -> str:
    """A file that describes itself is read as it says, or refused by its format's name, whatever `--dtype` is."""
    file.seek(0)
    head = file.read(HEAD_BYTES)
    if not head:
        raise empty()
    for signature, format in _READ.items():
        if re.match(signature, head, re.DOTALL):
            return format
    if _has_hdf5_signature(file):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    for signature, what in _REFUSED.items():
        if re.match(signature, head, re.DOTALL):
            raise unreadable(f"is {what}")
    if scpi_block(file):
        return "scpi"
    text = decode_head(head)
    if text is not None and re.match(r'\s*\{\s*"', text):
        return "sigmf"
    # The bytes of an 8-bit ADC can all be printable, but they make neither lines nor a list of numbers.
    if has_dtype and (text is None or not re.search(r"[\r\n].*[\r\n]|(?:\d[-+.\deE]{0,30}+[,;\s]++[-+]?){50}", text)):
        return "raw"
    if text is None:
        raise unreadable("is not text, nor of a known format; if it is raw binary, give its type with --dtype")
    return "octave" if octave.SIGNATURE.search(text) else "text"


def scpi_block(file: IO[bytes]) -> tuple[int, int] | None:
    """The start and size of the data in an instrument's reply. IEEE 488.2 puts #, n, and n digits first."""
    file.seek(0)
    head = file.read(32)
    match = re.match(rb"(?::?CURVE? )?#([1-9])(\d+)", head)
    if not match or len(match[2]) < int(match[1]):
        return None
    start, size = match.start(2) + int(match[1]), int(match[2][: int(match[1])])
    if size and 0 <= file_size(file) - start - size <= 2:  # a line end may follow
        return start, size
    if int(match[1]) > 3 and not head[match.end() :][:1].isspace():  # or else it is a comment
        raise unreadable(f"is cut short or edited: its SCPI block header {head[:start].decode()} says {size:,} bytes")
    return None


def _has_hdf5_signature(file: IO[bytes]) -> bool:
    """It stands at byte 0, 512, 1024, 2048 and so on, after a block that is the user's own."""
    offset = 0
    while offset < file_size(file):
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
        offset = max(512, 2 * offset)
    return False
