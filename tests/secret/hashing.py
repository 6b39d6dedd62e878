"""Random hashing jobs, their result by the definition, and a store for their checkpoints."""

import sqlite3
import subprocess
import sys
import textwrap
from contextlib import closing
from functools import cached_property

import numpy as np

from common.secret.toeplitz import hash_stored

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Reader:
    def __init__(self, content):
        self.content, self.reads = content, []

    def __call__(self, start, stop):
        assert 0 <= start < stop <= len(self.content)
        self.reads.append((start, stop))
        return self.content[start:stop]


class Job:
    """The spare bits of each string's last byte are random too, and must not count."""

    def __init__(self, input_bits, output_bits):
        self.input_bits, self.output_bits, self.period = input_bits, output_bits, input_bits + output_bits - 1
        rng = np.random.default_rng([input_bits, output_bits])
        self.data, self.seed = (Reader(rng.bytes((bits + 7) // 8)) for bits in (input_bits, self.period))

    def hash(self, checkpoints=None, **options):
        return hash_stored(self.data, self.input_bits, self.seed, self.output_bits, checkpoints, **options)

    def by_definition(self):
        return np.packbits([self.row(index) for index in range(self.output_bits)]).tobytes()

    def row(self, index):
        """The XOR over j of seed[(index - j) mod period] data[j]."""
        diagonals, reversed_data = self._integers
        return (diagonals >> index & reversed_data).bit_count() % 2

    def sum_of_columns(self, indices):
        """The hash of data that has its ones at the indices."""
        total = 0
        for index in indices:
            total ^= self._integers[0] >> self.input_bits - 1 - index
        total &= (1 << self.output_bits) - 1
        return total.to_bytes((self.output_bits + 7) // 8, "little").translate(_MIRRORED)

    @cached_property
    def _integers(self):
        """Bit k of the first is seed[(k + 1 - input_bits) mod period], and of the second data[input_bits - 1 - k]."""
        seed = int.from_bytes(self.seed.content.translate(_MIRRORED), "little") & (1 << self.period) - 1
        reversed_data = int.from_bytes(self.data.content, "big") >> -self.input_bits % 8
        return (seed | seed << self.period) >> self.output_bits, reversed_data


class Database:
    def __init__(self, path):
        self.path = path
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("CREATE TABLE IF NOT EXISTS records (name PRIMARY KEY, value)")

    def get(self, name):
        with closing(sqlite3.connect(self.path)) as connection:
            found = connection.execute("SELECT value FROM records WHERE name = ?", [name]).fetchone()
        return found and found[0]

    def put(self, records):
        with closing(sqlite3.connect(self.path)) as connection, connection:
            connection.executemany("REPLACE INTO records VALUES (?, ?)", records.items())


def run_python(program, environment):
    command = [sys.executable, "-c", textwrap.dedent(program)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300, check=False)
