"""Check, at one site, every premise that its own samples can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from common.kernels.arrays import ByParity
from common.kernels.cores import together
from common.model.calibration import Calibration, ends
from common.model.selection import Selection
from common.secret.declaration import declared_findings
from common.secret.statements import Findings
from common.signal.calm import block_scores, calm_of
from common.signal.conditioning import Scaling
from common.signal.constellation import Constellation
from common.signal.declared import Tally
from common.signal.echo import echo_bits_per_sample
from common.signal.filling import filling_of
from common.signal.fingerprints import Turns
from common.signal.framed import Framed
from common.signal.modulation import departure_of, departure_score, dependence_bits, has_structure
from common.signal.pilots import periodic_share
from common.signal.placement import Placement
from common.signal.points import points_of
from common.signal.reception import ReceivedPoints
from common.signal.repeats import repeated_share
from common.signal.shape import Shape, block_powers_of, shapes_of
from common.signal.tails import cuts_of, excluded_outliers

# In variances of the receiver, what one sample may hide, with room. Clipping hides 2, and a filled sample 1.
_CLIPPED, _FILLED = 3.0, 2.0
_MOST_LEVELS = 1024  # of a constellation in one quadrature, however it is turned

OwnMoments = tuple[float, float, float, float, float, float, float]


@dataclass(frozen=True)
class Inspection:
    """`receiving` and `transmitting` are the calibrations that give this site each role.

    Under a declared constellation, a transmitter has its `placement`. A receiver has the `signal`: the variances of I
    and Q that the transmitter's samples explain, in its own units.

    A transmitter that sifts has both quadratures in `framed`, and in `sifted` those that the moments are of.
    """

    framed: Framed
    usable: Selection
    is_complex: bool
    receiving: Sequence[Calibration]
    transmitting: Sequence[Calibration]
    placement: Placement | None = None
    signal: ByParity = 0.0, 0.0
    sifted: Framed | None = field(default=None, kw_only=True)

    @cached_property
    def _plain_shapes(self) -> list[Shape]:
        return shapes_of(self.framed)

    @cached_property
    def _received_points(self) -> ReceivedPoints | None:
        declaration = next((each.declaration for each in self.receiving if each.declaration), None)
        return declaration and ReceivedPoints(points_of(declaration), self.framed, self._plain_shapes, self.signal)

    @cached_property
    def _shapes(self) -> list[Shape]:
        return self._received_points.gaussian_shapes() if self._received_points else self._plain_shapes

    @cached_property
    def _tally(self) -> Tally | None:
        return Tally.of_frames(self.placement, self.framed) if self.placement else None

    @property
    def _snapped(self) -> Framed:
        return (
            replace(self.framed, samples=self.placement.snapped(self.framed.samples)) if self.placement else self.framed
        )

    def own_moments(self, scale: ByParity) -> OwnMoments:
        """The first fields of a site's moments: the scales, the variances of I and Q over their squares, and at a
        receiver max(kurtosis - 3 sqrt(24 / n), 0) and the shape, whose estimate is 6 / n short in each quadrature.
        A transmitter gives its departure's score.
        """
        shapes = shapes_of(self.sifted) if self.sifted else self._shapes
        even, odd = (shape.variance / unit / unit for shape, unit in zip(shapes, scale, strict=True))
        score = 0.0
        if self.transmitting:
            score = self._tally.departure_score if self._tally else departure_score(self._shapes)
        if not self.receiving:
            return *scale, even, odd, 0.0, 0.0, score
        total = self.framed.total
        shape = sum(each.count * each.tamed_kurtosis + 6 for each in self._shapes if each.count) / total
        return *scale, even, odd, max(self._kurtosis - 3 * math.sqrt(24 / total), 0), shape, score

    @property
    def _kurtosis(self) -> float:
        return sum(shape.count * shape.kurtosis for shape in self._shapes) / self.framed.total

    @property
    def shows_constellation(self) -> bool:
        return has_structure(self.framed, self._plain_shapes)

    def findings(self, is_replay: bool, gives_key: bool) -> Findings:
        # Each has parts that only one core can do.
        echo_bits, repeated, found = together(
            lambda: echo_bits_per_sample(self._snapped.samples, self.usable) if gives_key or self.transmitting else 0.0,
            self._repeated_share,
            lambda: self._findings_of_shape(gives_key),
        )
        assert isinstance(found, Findings)
        if self.sifted:  # the receiver's share, which this one explains, is of half as many samples
            found = replace(found, outlier_share=2 * found.outlier_share)
        return replace(found, is_replay=is_replay, repeated_share=repeated, echo_bits=echo_bits)

    def _findings_of_shape(self, gives_key: bool) -> Findings:
        framed, shapes, received = self.framed, self._shapes, self._received_points
        va = max((ends(calibration.va)[1] for calibration in self.transmitting), default=0.0)
        if self._tally:
            pilots = excluded_outliers(framed, self.usable, shapes, transmits=True)
            return replace(declared_findings(self._tally, self._snapped, va), outlier_share=pilots)
        shot_noise = [min((each.shot_noises[parity][0] for each in self.receiving), default=0.0) for parity in (0, 1)]
        filling = filling_of(framed, shapes, shot_noise)
        found = Findings(
            is_replay=False,
            repeated_share=0.0,
            echo_bits=0.0,
            clipped_share=self._clipped_share(gives_key),
            filled_share=filling.plain,
        )
        if not (self.receiving or self.transmitting):  # the user's own bound may be for any distribution
            return found
        steepness, powers = 1.0, block_powers_of(framed, shapes)
        if received:
            steepness, powers = received.steepness, received.gaussian_powers(powers)
        cuts = [(shape.count / framed.total, cut) for shape in shapes for cut in cuts_of(shape, steepness)]
        calms = [calm_of(shape.tamed_kurtosis, shape.count, powers) for shape in shapes if shape.count]
        lighter = max(sum(weight * cut.variance for weight, cut in cuts), *(calm.charged for calm in calms))
        found = replace(
            found,
            cut_share=sum(weight * cut.share for weight, cut in cuts),
            cut_variance=max(calm.certain for calm in calms),
            outlier_share=excluded_outliers(framed, self.usable, shapes, transmits=not self.receiving),
            hidden_share=min(_CLIPPED * found.clipped_share + _FILLED * filling.suspect + lighter, 1),
        )
        if self.receiving:
            found = found.with_calm_scores(block_scores(powers))
        if not self.transmitting:
            return found
        even, odd = shapes
        scaling = Scaling((even.mean, odd.mean), (even.deviation or 1, odd.deviation or 1))
        return replace(
            found, departure=departure_of(framed, shapes, va), dependence_bits=dependence_bits(framed, scaling)
        )

    def _clipped_share(self, gives_key: bool) -> float:
        """A constellation is not clipped. Under a calibration, a site with few values can only be a coarse receiver."""
        if not (self.receiving or self.transmitting):
            is_constellation = not gives_key and all(map(_has_levels_and_no_pile, self._shapes))
            if is_constellation or Constellation.of(self.framed.samples, self.usable).is_discrete:
                return 0.0
        # On a grid, an extreme may well come twice.
        piles = (max(rail.repeats - bool(shape.step), 0) for shape in self._shapes for rail in shape.rails)
        return sum(piles) / self.framed.total

    def _repeated_share(self) -> float:
        """Exact values find the shortest copies, and turns the others. What was sent twice counts even if excluded."""
        samples, spans = self._snapped.samples, self.framed.spans
        in_runs = repeated_share(samples, self.usable, spans) or max(
            view.repeated_share(spans, counts_excluded=bool(self.transmitting))
            for view in Turns.views(samples, self.usable, self.is_complex)
        )
        return in_runs or (periodic_share(samples, self.usable) if self.placement else 0.0)


def _has_levels_and_no_pile(shape: Shape) -> bool:
    """Whether the outermost values are no more common than their neighbours, as in shaped QAM."""
    if not 0 < len(counts := shape.inner_values[1]) <= _MOST_LEVELS:
        return not shape.count
    neighbours = counts[:2].max(), counts[-2:].max()
    piles = (rail.repeats * len(shape.probe) / shape.count for rail in shape.rails)
    return all(pile < inner + 5 * math.sqrt(inner) for pile, inner in zip(piles, neighbours, strict=True))
