"""Cuts a Toeplitz matrix into tiles, each of which is one convolution."""

from dataclasses import dataclass

from common.secret.convolution import MIN_LENGTH, ROW_BITS

MAX_LENGTH = 1 << 30  # of a convolution, which then takes 0.84 GB
_SHORTEST_WORTH_READING = 1 << 23  # a job is not cut finer than this, so that reads are long


@dataclass(frozen=True)
class Tiling:
    """Bands of `height` output bits, each of `columns` tiles of `width` input bits. Tiles count band by band."""

    length: int
    height: int
    bands: int
    columns: int

    @property
    def width(self) -> int:
        return self.length - self.height

    @property
    def tiles(self) -> int:
        return self.bands * self.columns

    def cost(self) -> int:
        """In transforms: two a tile, and three a band for its inverse and its fresh memory.

        A transform's time for each bit doubles from 2^22 bits to 2^30, as it outgrows the caches.
        """
        return self.bands * (2 * self.columns + 3) * self.length * max(self.length.bit_length() - 15, 1)


def cheapest_tiling(input_bits: int, output_bits: int, max_length: int = MAX_LENGTH) -> Tiling:
    """It depends on the arguments alone, so a checkpoint's count of tiles means the same on every machine."""
    if max_length < MIN_LENGTH or max_length.bit_count() != 1:
        raise ValueError(f"a tile's length must be a power of two, at least {MIN_LENGTH}")
    one_tile = max(1 << (_whole_rows(input_bits) + _whole_rows(output_bits) - 1).bit_length(), MIN_LENGTH)
    length = min(one_tile, max_length)
    shortest = min(length, _SHORTEST_WORTH_READING)
    candidates = []
    while length >= shortest:
        # Square tiles are best, but for rounding.
        square = -(-2 * output_bits // length)
        for bands in range(max(square - 2, 1), square + 2):
            height = _whole_rows(-(-output_bits // bands))
            if height < length:
                columns = -(-input_bits // (length - height))
                candidates.append(Tiling(length, height, -(-output_bits // height), columns))
        length //= 2
    return min(candidates, key=Tiling.cost)


def _whole_rows(bits: int) -> int:
    return -(-bits // ROW_BITS) * ROW_BITS
