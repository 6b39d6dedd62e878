import hashlib
import sys
from itertools import combinations_with_replacement

import numpy as np
import pytest
from galois import GF2
from randextract import ToeplitzHashing

from common.secret import toeplitz
from common.secret.tiling import cheapest_tiling
from common.secret.toeplitz import seed_bits, toeplitz_hash
from tests.secret.hashing import Job, run_python


def check_against_randextract(input_bits, output_bits):
    rng = np.random.default_rng(input_bits)
    length = seed_bits(input_bits, output_bits)
    # The bytes run on past the stated lengths, and those bits must not count.
    data, seed = rng.integers(0, 256, (2, length // 8 + 2), np.uint8)
    oracle = ToeplitzHashing(input_length=input_bits, output_length=output_bits)
    expected = oracle.extract(GF2(np.unpackbits(data, count=input_bits)), GF2(np.unpackbits(seed, count=length)))
    assert toeplitz_hash(data, input_bits, seed, output_bits).tobytes() == np.packbits(np.array(expected)).tobytes()


@pytest.mark.long
@pytest.mark.parametrize("sizes", [(2, 1), (9, 9), (1000, 333), (2**14, 2**14), (2**15 + 1, 8), (700_001, 300_004)])
def test_equals_randextract(sizes):
    check_against_randextract(*sizes)


def test_gives_the_reference_vector():
    seed = np.frombuffer(bytes.fromhex("f0e1d2c3b4a596877869"), np.uint8)
    for data, expected in ("0123456789abcdef", "0035"), ("0123456700000000", "3841"), ("0000000089abcdef", "3874"):
        assert toeplitz_hash(np.frombuffer(bytes.fromhex(data), np.uint8), 64, seed, 16).tobytes().hex() == expected


@pytest.mark.parametrize(
    ("sizes", "digest"),
    [
        ((1_000_003, 999_999), "82a7fb13c3de972302d5d8f066a6130f"),
        ((20_000_001, 3_000_005), "0b6482c7f4c8ead3200400dc86257777"),
    ],
)
def test_gives_the_bits_of_earlier_releases(sizes, digest):
    """The digests are from commit 2fc8b5e, which hashed by an FFT over a prime field."""
    assert hashlib.sha256(Job(*sizes).hash()).hexdigest().startswith(digest)


@pytest.mark.parametrize("max_length", [1024, 2048, 2**20])
def test_equals_the_definition_around_the_ends_of_bytes_words_rows_and_tiles(max_length):
    lengths = [end + offset for end in (8, 32, 256, 512, 768, 1024, 2048) for offset in (-1, 0, 1)]
    for output_bits, input_bits in combinations_with_replacement([1, 2, *lengths], 2):
        job = Job(input_bits, output_bits)
        assert job.hash(max_length=max_length) == job.by_definition(), (input_bits, output_bits)


@pytest.mark.long
def test_equals_the_definition_when_a_tile_takes_several_reads(monkeypatch):
    monkeypatch.setattr(toeplitz, "READ_BITS", 512)
    rng = np.random.default_rng(1)
    for _ in range(40):
        job = Job(*sorted(rng.integers(1, 20_000, 2).tolist(), reverse=True))
        assert job.hash(max_length=1 << int(rng.integers(10, 15))) == job.by_definition()
        assert max(stop - start for start, stop in job.data.reads + job.seed.reads) <= 65


@pytest.mark.long
@pytest.mark.parametrize("bits", range(10, 28))
def test_every_length_of_transform_agrees_with_shorter_ones_and_with_the_definition(bits):
    job = Job(2**bits * 5 // 8 - 131, 2**bits * 3 // 8 - 133)
    assert cheapest_tiling(job.input_bits, job.output_bits).length == 2**bits
    hashed = job.hash()
    assert hashed == job.hash(max_length=max(2 ** (bits - 1), 1024))
    for row in 0, job.output_bits // 3, job.output_bits - 1:
        assert hashed[row // 8] >> (7 - row % 8) & 1 == job.row(row)


@pytest.mark.parametrize("bits", [16, *(pytest.param(bits, marks=pytest.mark.slow) for bits in (28, 29, 30))])
def test_the_longest_transforms_turn_a_sparse_input_into_the_sum_of_its_columns(bits):
    """Unlike a sample of rows, this checks every bit of the output."""
    job = Job(2**bits * 5 // 8 - 131, 2**bits * 3 // 8 - 133)
    assert cheapest_tiling(job.input_bits, job.output_bits).length == 2**bits
    ones = {0, job.input_bits - 1, *np.random.default_rng(bits).integers(0, job.input_bits, 20).tolist()}
    data = bytearray(len(job.data.content))
    for index in ones:
        data[index // 8] |= 0x80 >> index % 8
    job.data.content = data
    assert (job.hash() == job.sum_of_columns(ones)) is True  # so that pytest does not diff 50 MB


def test_reads_a_long_input_once_in_order_and_in_long_pieces():
    job = Job(2**26 + 5, 128)
    job.hash()
    starts, stops = zip(*job.data.reads, strict=True)
    assert starts == (0, *stops[:-1])
    assert len(starts) < 10
    assert len(job.seed.reads) < 12


@pytest.mark.parametrize("output_bits", [1, 2**23, 2**29, 2**29 + 128, 2**30, 2**32 + 128])
def test_tiles_cover_the_longest_job_within_the_longest_transform(output_bits):
    tiling = cheapest_tiling(2**40, output_bits)
    assert tiling.length <= 2**30
    assert (tiling.bands - 1) * tiling.height < output_bits <= tiling.bands * tiling.height
    assert (tiling.columns - 1) * tiling.width < 2**40 <= tiling.columns * tiling.width
    assert tiling.tiles * tiling.length <= 2**40 * max(4, 4.2 * output_bits / 2**30)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory_is_far_less_than_a_long_input(checkout_environment):
    program = """
        from pathlib import Path
        from common.secret.toeplitz import hash_stored
        ones = lambda start, stop: b"\\xff" * (stop - start)
        peak = lambda: int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
        hash_stored(ones, 1500, ones, 8)
        before = peak()
        assert hash_stored(ones, 2**32 + 1, ones, 2**20) == ones(0, 2**17)
        print(peak() - before)
    """
    finished = run_python(program, checkout_environment)
    assert finished.returncode == 0, finished.stderr
    assert int(finished.stdout) < 2**29 / 10


def test_strings_of_ones_give_the_parity_of_the_length():
    input_bits = 2**22 + 1
    ones = np.full(2**20, 0xFF, np.uint8)
    assert toeplitz_hash(ones, input_bits, ones, 2**20).min() == 0xFF
    assert toeplitz_hash(ones, input_bits - 1, ones, 2**20).max() == 0


@pytest.mark.parametrize(("data_bytes", "seed_bytes"), [(2, 2), (1, 3)])
def test_refuses_a_short_string(data_bytes, seed_bytes):
    with pytest.raises(ValueError, match="shorter"):
        toeplitz_hash(np.zeros(data_bytes, np.uint8), 16, np.zeros(seed_bytes, np.uint8), 8)


@pytest.mark.parametrize("output_bits", [0, 17])
def test_refuses_an_output_that_is_empty_or_longer_than_the_input(output_bits):
    with pytest.raises(ValueError, match="cannot be hashed"):
        toeplitz_hash(np.zeros(2, np.uint8), 16, np.zeros(8, np.uint8), output_bits)


@pytest.mark.parametrize("max_length", [512, 3072])
def test_refuses_a_tile_that_no_transform_fits(max_length):
    with pytest.raises(ValueError, match="power of two"):
        Job(9000, 100).hash(max_length=max_length)
