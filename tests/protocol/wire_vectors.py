"""Read the golden vectors in vectors/. Journals hold these bytes and peers send them, so a vector is never regenerated.

A message is written one field to a line, with a comment after `#`:

    0a 0b0c      bytes, in hex
    text {...}   UTF-8 to the end of the line
    private N    N of Alice's private bytes, which `private_bytes` fixes
    any N        N bytes that hold floating-point results, and may differ between processors; without N, the rest
"""

import hashlib
import tomllib
from pathlib import Path


def load(name):
    return tomllib.loads((Path(__file__).with_name("vectors") / f"{name}.toml").read_text(encoding="utf-8"))


def private_bytes(count):
    """The same in whichever order they are drawn."""
    return hashlib.shake_128(b"private %d" % count).digest(count)


def message(listing, actual=b""):
    """The listing's bytes. Where it allows any, they are taken from `actual`."""
    data = b""
    for line in listing.splitlines():
        word, _, rest = line.partition("#")[0].strip().partition(" ")
        if word == "text":
            data += rest.encode()
        elif word == "private":
            data += private_bytes(int(rest))
        elif word == "any":
            data += actual[len(data) :][: int(rest)].ljust(int(rest)) if rest else actual[len(data) :]
        else:
            data += bytes.fromhex(word + rest)
    return data
