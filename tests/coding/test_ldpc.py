"""The lifted codes and the int16 decoder, against a sparse matrix and a plain float sum-product decoder."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse

from common.coding.catalogue import choose_code
from common.coding.decoder import EXACT, Decoder, to_steps
from common.coding.layered import STEPS_PER_NAT
from common.coding.ldpc import Code
from common.coding.protograph import Protograph
from common.coding.stopping import Watch
from common.kernels import bits
from common.protocol.frames import Ask

TALL = Protograph.from_text(
    "tall", "punctured: 1\nperiod: 1\n[core]\n1111\n2121\n[soft]\n1100\n1010\n2001\n[extension]\n1110"
)
WIDE = Protograph.from_text("wide", "punctured: 0\nperiod: 2\n[core]\n1121\n1111\n0112\n[soft]\n[extension]\n1011")
CODES = [Code(TALL, 6007, 8, 96), Code(TALL, 8192, 4, 256), Code(WIDE, 9001, 6, 96), Code(WIDE, 8192, 16, 32)]


def matrix(code, extension_words=0):
    """The checks over the core word, with every block row whole."""
    graph, k = code.graph(extension_words), np.arange(code.z)
    row_of_edge = np.repeat(np.arange(len(graph.row_start) - 1), np.diff(graph.row_start))
    rows = (row_of_edge[:, None] * code.z + k).ravel()
    columns = (graph.column[:, None] * code.z + (graph.shift[:, None] + k) % code.z).ravel()
    return sparse.csr_array((np.ones(len(rows), int), (rows, columns)))[:, : code.core_bits]


def code_order(code):
    return (code.word_order[:, None] * 32 + np.arange(32)).ravel()[: code.length]


def transmit(code, snr, seed):
    rng = np.random.default_rng(seed)
    plane, punctured = (rng.integers(0, 2, size, np.uint8) for size in (code.length, code.punctured_bits))
    llr = 2 * snr * (1 - 2.0 * plane + rng.standard_normal(code.length) / np.sqrt(snr))
    return plane, punctured, llr, code.syndrome(bits.pack(plane), bits.pack(punctured))


def float_beliefs(code, llr, syndrome, iterations):
    """Layered sum-product by the tanh rule, one check at a time."""
    checks, ordered = matrix(code), llr[code_order(code)]
    listed = code.length - code.soft_bits
    belief = np.r_[np.zeros(code.punctured_bits), ordered[:listed]]
    target = np.r_[np.ones(code.core_checks), np.tanh(ordered[listed:] / 2)]
    target *= 1 - 2.0 * bits.unpack(syndrome, code.syndrome_bits)
    message = np.zeros(checks.nnz)
    for _ in range(iterations):
        for check in range(code.syndrome_bits):
            edges = slice(checks.indptr[check], checks.indptr[check + 1])
            incoming = belief[checks.indices[edges]] - message[edges]
            others = np.where(np.eye(len(incoming)), 1, np.tanh(incoming / 2)).prod(axis=1)
            message[edges] = 2 * np.arctanh(np.clip(others * target[check], -1 + 1e-9, 1 - 1e-9))
            belief[checks.indices[edges]] = incoming + message[edges]
    return belief


def iterations_to_decode(decoder, core_word, limit):
    while decoder.iterations < limit:
        decoder.iterate()
        if np.array_equal(decoder.decide()[0], core_word):
            return decoder.iterations
    return None


@pytest.mark.parametrize("code", [*CODES, Code(TALL, 17_000, 4, 544), Code(WIDE, 34_816, 2, 1088)])
def test_syndrome_and_extension_are_matrix_products(code):
    plane, punctured, _, syndrome = transmit(code, 1, seed=1)
    ordered, listed = plane[code_order(code)], code.length - code.soft_bits
    parities = matrix(code, 70) @ np.r_[punctured, ordered[:listed]] % 2
    expected = parities[: code.syndrome_bits] ^ np.r_[np.zeros(code.core_checks, int), ordered[listed:]]
    assert np.array_equal(bits.unpack(syndrome, code.syndrome_bits), expected)

    core_word = code.core_word(bits.pack(plane), bits.pack(punctured))
    pieces = [code.extension(core_word, first, stop) for first, stop in ((0, 1), (1, 5), (5, 70))]
    assert np.array_equal(bits.unpack(np.concatenate(pieces), 70 * 32), parities[code.block_rows * code.z :][: 70 * 32])
    assert np.array_equal(code.plane(core_word, syndrome), bits.pack(plane))


@pytest.mark.parametrize("code", [*CODES[:3], choose_code(0.36, 1 << 17, 55)])
def test_no_two_checks_share_two_bits(code):
    overlap = matrix(code) @ matrix(code).T
    assert sparse.triu(overlap, 1).max() == 1


@pytest.mark.parametrize(("code", "snr"), [(CODES[0], 0.5), (CODES[2], 3.0)])
def test_beliefs_follow_the_float_decoder(code, snr):
    _, _, llr, syndrome = transmit(code, snr, seed=2)
    expected = float_beliefs(code, llr, syndrome, 3)
    decoder = Decoder(code, to_steps(llr), syndrome)
    decoder.iterate(3)
    clear = np.abs(expected) > 0.5
    assert np.array_equal(bits.unpack(decoder.decide()[0], code.core_bits)[clear], expected[clear] < 0)
    if not code.soft_bits:
        found, extrinsic = decoder.extrinsic()[code_order(code)] / STEPS_PER_NAT, expected - llr[code_order(code)]
        small = np.abs(extrinsic) < 3
        assert np.abs(found - extrinsic)[small].mean() < 0.06


@pytest.mark.long
@pytest.mark.parametrize("quick_degree", [EXACT, 6])
@pytest.mark.parametrize(("code", "snr"), [(CODES[0], 0.72), (CODES[2], 3.1)])
def test_decodes_about_as_soon_as_the_float_decoder(code, snr, quick_degree):
    plane, punctured, llr, syndrome = transmit(code, snr, seed=3)
    core_word = code.core_word(bits.pack(plane), bits.pack(punctured))
    needed = iterations_to_decode(Decoder(code, to_steps(llr), syndrome, quick_degree), core_word, 60)
    assert needed is not None
    assert needed > 4
    too_soon = float_beliefs(code, llr, syndrome, int(needed * 0.75))
    assert not np.array_equal(bits.pack(too_soon < 0), core_word)


@pytest.mark.parametrize(("code", "snr"), [(CODES[0], 0.4), (CODES[2], 2.6)])
def test_a_stalled_decoder_goes_on_with_more_syndrome(code, snr):
    plane, punctured, llr, syndrome = transmit(code, snr, seed=4)
    core_word = code.core_word(bits.pack(plane), bits.pack(punctured))
    decoder = Decoder(code, to_steps(llr), syndrome)
    assert iterations_to_decode(decoder, core_word, 100) is None
    for first in range(0, 42, 7):
        decoder.extend(code.extension(core_word, first, first + 7))
    assert iterations_to_decode(decoder, core_word, 200) is not None
    assert decoder.unsatisfied(core_word) == 0


def look_by_look(decoder, budget, clearable):
    """The rule for stopping, in floats and logits. Gives the word, its failed checks, and whether it stalled."""
    stride = short_stride = 1 + budget // 100
    patience, lowest, first = max(budget // 10, 3 * short_stride), [], None
    while True:
        decoder.iterate(stride)
        word, doubt = decoder.decide()
        first = first or doubt
        lowest += lowest[-1:] * (stride - 1) + [min([math.log((doubt + 1e-7) / (1 + 1e-7 - doubt)), *lowest[-1:]])]
        stalled = len(lowest) > patience and lowest[-1 - patience] - lowest[-1] < 0.5 * patience / budget
        stride = max(budget // 12, 1) if doubt > 0.2 * first else short_stride
        if stalled or doubt <= 0.1 * first:
            failed = matrix(decoder.code)[: decoder.code.core_checks] @ bits.unpack(word, decoder.code.core_bits) % 2
            unsatisfied = int(failed.sum())
            if stalled or unsatisfied <= clearable:
                return word, unsatisfied, stalled


@pytest.mark.parametrize("budget", [7, 50, 300])
@pytest.mark.parametrize(
    ("code", "snr", "stalls"), [(CODES[0], 0.75, False), (CODES[0], 0.4, True), (CODES[2], 3.3, False)]
)
def test_the_kernel_stops_where_the_rule_says(code, snr, stalls, budget):
    llr = to_steps(2 * snr + 2 * np.sqrt(snr) * np.random.default_rng(6).standard_normal(code.length))
    ours, plain = (Decoder(code, llr, np.zeros(bits.word_count(code.syndrome_bits), np.uint32), 6) for _ in range(2))
    watch = Watch(budget)
    watch.restart(clearable=3)
    word, (expected, unsatisfied, stalled) = ours.run(watch), look_by_look(plain, budget, 3)
    assert (ours.iterations, watch.unsatisfied, watch.stalled) == (plain.iterations, unsatisfied, stalled)
    assert np.array_equal(word, expected)
    assert stalled == stalls or budget == 7


def test_an_erased_plane_stays_unknown_until_the_channel_is_replaced():
    code = CODES[0]
    plane, punctured, llr, syndrome = transmit(code, 1.0, seed=5)
    decoder = Decoder(code, np.zeros(code.length, np.int16), syndrome)
    decoder.iterate(5)
    assert decoder.decide()[1] == 1
    decoder.replace_channel(to_steps(llr))
    assert iterations_to_decode(decoder, code.core_word(bits.pack(plane), bits.pack(punctured)), 60)


def test_a_second_copy_of_a_family_names_the_same_code():
    code = choose_code(0.36, 1 << 17, 55)
    assert Ask.syndrome(4, pickle.loads(pickle.dumps(code))) == Ask.syndrome(4, code)


def test_punctured_columns_of_unknown_rank_are_refused():
    with pytest.raises(ValueError, match="rank"):
        Protograph.from_text("bad", "punctured: 1\nperiod: 1\n[core]\n211\n211\n[soft]\n[extension]\n111")
