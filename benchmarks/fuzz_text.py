"""Fuzz the text reader with atheris: `python -m benchmarks.fuzz_text -max_total_time=60`.

Any exception but InputError is a fault. So is a file of plain numbers, one to a line, that reads as anything else.
"""

import re
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["common.samples"]):
    from common.model.errors import InputError
    from common.samples import read_samples

SEEDS = [
    "1.5\n-0.25\n3.0\n",
    "Title\n# note\nI,Q\n1.5,-2e-3\n0.5,1D2\n,\n",
    'sep=;\nt;x\n"0";1,5\n1;-0,25 # odd\n',
    "(1+2j)\n3 - 4i\n",
    "1.5\t2.5\t\r\n3\t4\t\r\n",
    "1.5 2.5 3.5 4.5",
    "12,5\n0,05\n",
]
COLUMNS = [None, "0", "1", "x", "0+1"]
PLAIN = re.compile(rb"(-?\d{1,9}\.\d{1,9}\n)+")


def read_one(path: Path, content: bytes) -> None:
    path.write_bytes(content)
    for column in None, COLUMNS[len(content) % len(COLUMNS)]:
        try:
            values = read_samples(path, column=column).tolist()
        except InputError:
            continue
        if PLAIN.fullmatch(content) and values != [float(line) for line in content.split()]:
            raise AssertionError(f"misread as {values}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(SEEDS):
            (corpus / str(number)).write_text(seed)
        (corpus / "wide").write_text(SEEDS[1], "utf-16")
        atheris.Setup([*sys.argv, str(corpus)], lambda content: read_one(Path(folder, "input"), content))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
