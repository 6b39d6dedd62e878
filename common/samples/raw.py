"""Binary files with no header, whose type the user names."""

import re
import string
from typing import IO, Any

import numpy as np

from common.model.errors import InputError
from common.samples.arrays import check_shape, split_parts
from common.samples.messages import quote, unreadable
from common.samples.model import Parts
from common.samples.spool import file_size, map_bytes

_SIGMF_TYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")
_TEXT = string.printable.encode()
_NUMPY_TYPE = re.compile(
    r"([<>=|]?)(u?int(?:8|16|32|64)|float(?:16|32|64)|complex(?:64|128)|single|double|[iufc]\d\d?)"
)


def sigmf_type(name: str) -> np.dtype[Any] | None:
    """The type that SigMF calls `name`. NumPy has no complex integers, so a complex type is a record."""
    match = _SIGMF_TYPE.fullmatch(name)
    if not match:
        return None
    part = f"{'>' if match[3] == 'be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"
    return np.dtype([("real", part), ("imag", part)] if match[1] == "c" else part)


def parse_dtype(name: str) -> np.dtype[Any]:
    """Little-endian unless the name says otherwise. `float` and `int` are refused: their size depends on who asks."""
    spelled = name.lower()
    if (dtype := sigmf_type(spelled)) is not None:
        return dtype
    # `f16` is a long double to NumPy and half precision to most people.
    if (match := _NUMPY_TYPE.fullmatch(spelled)) and match[2] not in ("f16", "c32"):
        try:
            return np.dtype(match[2]).newbyteorder(">" if match[1] == ">" else "<")
        except TypeError:
            pass
    raise InputError(
        f"--dtype {quote(name)} is not a type of known size; give one such as int16, float32, complex64, "
        "'>i2' (big-endian) or ci16_le (integer I and Q)",
        "invalid_option",
    )


def read_raw(file: IO[bytes], type_name: str) -> Parts:
    dtype, size = parse_dtype(type_name), file_size(file)
    # A header of no known format, if it is text. The codes of an 8-bit ADC may look like that.
    head = file.read(1 << 12)
    lead, printable = len(head) - len(head.lstrip(_TEXT)), 1 - len(head.translate(None, _TEXT)) / len(head)
    if dtype.itemsize > (2 if dtype.names else 1) and printable**lead < 1e-12:
        raise unreadable(f"starts with a header, {quote(head[:lead].decode())}, so it is not raw; cut the header off")
    check_shape((size // dtype.itemsize,), dtype)
    if size % dtype.itemsize:
        raise unreadable(
            f"has {size:,} bytes, which is not a multiple of the {dtype.itemsize} of --dtype {type_name}: "
            "the type is wrong, or the file is cut short"
        )
    return split_parts(map_bytes(file, 0, size).view(dtype))
