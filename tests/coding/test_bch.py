from itertools import combinations

import galois
import numpy as np
import pytest

from common.coding.bch import field_bits, locate_errors, power_sums
from common.coding.field import MODULI


def pack(positions, length):
    word = np.zeros(length, np.uint8)
    word[list(positions)] = 1
    return np.packbits(word, bitorder="little")


def sums_of(positions, length, count):
    return power_sums(pack(positions, length), length, 0, count)


def oracle_sums(positions, length, first, stop):
    bits = field_bits(length)
    field = galois.GF(
        2**bits, irreducible_poly=MODULI[bits], primitive_element=2, verify=False, compile="python-calculate"
    )
    points = field(2) ** np.asarray(positions)
    return [int(np.sum(points ** (2 * index + 1))) for index in range(first, stop)]


@pytest.fixture(scope="module", autouse=True)
def uncompiled_oracle():
    galois.GF2.compile("python-calculate")  # galois would spend most of a minute compiling
    yield
    galois.GF2.compile("auto")


def test_field_bits():
    assert [field_bits(n) for n in (1, 7, 8, 2**20 - 1, 2**20, 2**24)] == [3, 3, 4, 20, 21, 25]


@pytest.mark.parametrize("bits", range(3, 26))
def test_moduli_are_primitive(bits):
    polynomial = galois.Poly.Int(MODULI[bits])
    assert polynomial.degree == bits
    assert polynomial.is_primitive()


@pytest.mark.long
@pytest.mark.parametrize("length", [1, 7, 63, 255, 1000, 8193, 200_001, 2**20, 2**24])
def test_power_sums_match_galois(length):
    rng = np.random.default_rng(length)
    positions = np.unique([0, length - 1, *rng.integers(0, length, 60)])
    packed = pack(positions, length)
    assert power_sums(packed, length, 0, 12).tolist() == oracle_sums(positions, length, 0, 12)
    assert power_sums(packed, length, 510, 513).tolist() == oracle_sums(positions, length, 510, 513)


def test_multiples_of_the_bch_generator_have_no_syndrome():
    field = galois.GF(2**8, irreducible_poly=MODULI[8], primitive_element=2, verify=False, compile="python-calculate")
    generator = galois.lcm(*[(field(2) ** order).minimal_poly() for order in (1, 3, 5, 7)])
    codeword = generator * galois.Poly.Random(254 - generator.degree, seed=1)
    sums = sums_of(codeword.nonzero_degrees, 255, 5)
    assert not sums[:4].any()
    assert sums[4]


@pytest.mark.parametrize(
    ("length", "count", "errors"),
    [(1, 1, 1), (7, 7, 7), (100, 0, 0), (10_000, 8, 8), (2**20, 4, 0), (2**20, 2, 1), (2**20, 700, 650), (2**24, 5, 5)],
)
def test_locates_the_differences_of_two_words(length, count, errors):
    rng = np.random.default_rng(count)
    word = np.packbits(rng.integers(0, 2, length, np.uint8), bitorder="little")
    positions = np.sort(rng.choice(length, errors, replace=False))
    difference = power_sums(word, length, 0, count) ^ power_sums(word ^ pack(positions, length), length, 0, count)
    assert locate_errors(difference, length).tolist() == positions.tolist()


@pytest.mark.parametrize("length", [11, 15])
def test_every_syndrome_of_a_small_code(length):
    patterns = {
        tuple(sums_of(positions, length, 3)): list(positions)
        for weight in range(4)
        for positions in combinations(range(length), weight)
    }
    for syndrome in np.ndindex(16, 16, 16):
        found = locate_errors(np.array(syndrome, np.uint32), length)
        assert (None if found is None else found.tolist()) == patterns.get(syndrome)


def test_too_many_errors_are_found_once_the_syndrome_has_grown():
    length = 2**20
    positions = np.sort(np.random.default_rng(2).choice(length, 40, replace=False))
    packed = pack(positions, length)
    sums = power_sums(packed, length, 0, 8)
    while sums.size < 40:
        assert locate_errors(sums, length) is None
        sums = np.concatenate([sums, power_sums(packed, length, sums.size, sums.size + 8)])
    assert locate_errors(sums, length).tolist() == positions.tolist()


def test_refuses_what_lies_outside_the_word_or_the_field():
    assert locate_errors(sums_of([3, 600], 1000, 4), 601).tolist() == [3, 600]
    assert locate_errors(sums_of([3, 600], 1000, 4), 600) is None
    assert locate_errors(np.array([1 << 10], np.uint32), 1000) is None
    assert not power_sums(pack([13], 16), 13, 0, 2).any()
    with pytest.raises(ValueError, match="take 2 bytes"):
        power_sums(np.zeros(1, np.uint8), 9, 0, 1)
    for length in (0, 2**24 + 1):
        with pytest.raises(ValueError, match="BCH word"):
            field_bits(length)
