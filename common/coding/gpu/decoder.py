"""One plane's decoder, whose beliefs and messages stay on the card from its first iteration to its last."""

import numpy as np

from common.coding.gpu import rounds
from common.coding.gpu.rounds import MOST_EXACT_DEGREE, PLANE, PROGRAM
from common.coding.ldpc import Code, Graph
from common.coding.stopping import Watch
from common.kernels.arrays import Indices, Int16s
from common.kernels.bits import WORD, Words, word_count
from common.kernels.gpu.card import Buffer, Card, Lane, packed
from common.kernels.gpu.workers import result_off_core
from common.kernels.jit import kernel


class CardDecoder:
    """As `Decoder`. Any call may raise CardFault, and the decoder is then spent."""

    def __init__(self, card: Card, code: Code, llr: Int16s, syndrome: Words, quick_degree: int) -> None:
        if len(llr) != code.length or llr.dtype != np.int16 or len(syndrome) != word_count(code.syndrome_bits):
            raise ValueError(f"need {code.length} int16 LLRs, and {code.syndrome_bits} bits of syndrome")
        if quick_degree > MOST_EXACT_DEGREE + 1:
            raise ValueError(f"a card has the exact rule up to degree {MOST_EXACT_DEGREE}")
        self.code, self.iterations = code, 0
        self._card, self._extension_words = card, 0
        self._fields = {
            "z": code.z,
            "per_word_of_row": (1 << 32) // (code.z // WORD) + 1,
            "quick_degree": quick_degree,
            "core_bits": code.core_bits,
            "core_checks": code.core_checks,
        }
        self._graph: Graph | None = None
        self._checks: Buffer | None = None  # all that grows with the graph
        with card.lane() as lane:
            self._lay_out_checks(lane)
            self._load(lane, llr, syndrome)

    def run(self, watch: Watch) -> Words:
        plane, word = np.zeros(1, PLANE), np.empty(word_count(self.code.core_bits), np.uint32)
        for name, value in self._fields.items():
            plane[name] = value
        plane["watch"] = watch.state
        plane = result_off_core(rounds.submit(self._card, plane))
        with self._card.lane() as lane:
            lane.download(word, self._fields["word"])
        watch.state[:] = plane["watch"]
        self.iterations += int(plane["iterations"][0])
        return word

    def extend(self, parities: Words) -> None:
        start = self.code.block_rows * self.code.z + self._extension_words * WORD
        self._extension_words += len(parities)
        earlier = self._checks
        with self._card.lane() as lane:
            self._lay_out_checks(lane)
            buffer, (sent,) = packed(lane, parities.nbytes)
            lane.upload(sent, parities)
            lane.launch(PROGRAM, "set_targets", len(parities) * WORD, self._fields["target"] + 2 * start, sent, 0, 0)
        del earlier, buffer  # only now has the card done with them

    def beliefs(self) -> Int16s:
        beliefs = np.empty(self.code.block_columns * self.code.z, np.int16)
        with self._card.lane() as lane:
            lane.download(beliefs, self._fields["belief"])
        return beliefs

    def _load(self, lane: Lane, llr: Int16s, syndrome: Words) -> None:
        code, fields = self.code, self._fields
        order, bits = code.word_order, code.block_columns * code.z
        sizes = 2 * bits, bits // 8, syndrome.nbytes, 2 * WORD * len(order), order.nbytes
        self._bits, (belief, word, parities, channel, places) = packed(lane, *sizes)
        fields |= {"belief": belief, "word": word, "syndrome": parities}
        for address, array in ((parities, syndrome), (channel, llr), (places, order)):
            lane.upload(address, array)
        lane.launch(PROGRAM, "set_beliefs", bits, belief, channel, places, code.punctured_bits, code.core_bits)
        lane.launch(PROGRAM, "set_targets", code.core_checks, fields["target"], parities, 0, 0)
        listed, hard = word_count(code.length - code.soft_bits), code.core_checks
        soft = fields["target"] + 2 * hard, parities + hard // 8, channel, places + 4 * listed
        lane.launch(PROGRAM, "set_targets", (len(order) - listed) * WORD, *soft)

    def _lay_out_checks(self, lane: Lane) -> None:
        code, fields = self.code, self._fields
        earlier, graph = self._graph, code.graph(self._extension_words)
        if earlier is None or len(graph.row_start) > len(earlier.row_start):
            edges, rows = len(graph.column), len(graph.row_start)
            sizes = {"message": 2 * edges * code.z, "target": 2 * (rows - 1) * code.z, "edges": 8 * edges}
            sizes |= {"row_start": 4 * rows, "rows": 16 * rows, "wave_start": 4 * rows}
            self._checks, addresses = packed(lane, *sizes.values())
            if earlier:
                lane.stream.copy(addresses[0], fields["message"], 2 * len(earlier.column) * code.z)
                lane.stream.copy(addresses[1], fields["target"], 2 * (len(earlier.row_start) - 1) * code.z)
            self._graph = graph
            fields.update(zip(sizes, addresses, strict=True))
            lane.upload(fields["edges"], np.stack([graph.column * np.int32(code.z), graph.shift], axis=1))
            lane.upload(fields["row_start"], graph.row_start)
        row_start = graph.row_start[: code.block_rows - (-self._extension_words * WORD // code.z) + 1]
        waves = wave_of_rows(row_start, graph.column, code.block_columns)
        order, degrees = np.argsort(waves, kind="stable"), np.diff(row_start)
        lane.upload(fields["rows"], np.stack([order, row_start[order], degrees[order], 0 * order], 1, dtype=np.int32))
        lane.upload(fields["wave_start"], np.cumsum([0, *np.bincount(waves)], dtype=np.int32))
        fields["waves"] = int(waves.max()) + 1


@kernel
def wave_of_rows(row_start: Indices, column: Indices, columns: int) -> Indices:
    """Each block row joins the wave after the latest one that has touched any of its columns.

    Rows that share no column commute, so wave after wave gives the same bits as row after row.
    """
    waves, first_free = np.zeros(len(row_start) - 1, np.int32), np.zeros(columns, np.int32)
    for row in range(len(waves)):
        for edge in range(row_start[row], row_start[row + 1]):
            waves[row] = max(waves[row], first_free[column[edge]])
        for edge in range(row_start[row], row_start[row + 1]):
            first_free[column[edge]] = waves[row] + 1
    return waves
