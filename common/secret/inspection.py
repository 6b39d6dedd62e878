"""Check, at one site, every premise that its own samples can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from common.protocol.selection import Selection
from common.secret.calibration import Calibration, ends
from common.secret.calm import calm_of
from common.secret.constellation import Constellation
from common.secret.filling import filling_of
from common.secret.fingerprints import Turns
from common.secret.framed import Framed
from common.secret.modulation import departure_of, dependence_bits
from common.secret.repeats import echo_bits_per_sample, repeated_share
from common.secret.shape import Shape, block_powers_of, excluded_outliers, shapes_of
from common.secret.statements import Findings

# In variances of the receiver, what one sample may hide. Clipping hides 2, and a filled sample at most 1.
_CLIPPED_OR_FILLED = 3.0
_PICKED_OUT = 20.0  # the square of the largest samples, which the eavesdropper would like to see go


@dataclass(frozen=True)
class Inspection:
    """`receiving` and `transmitting` are the calibrations that give this site each role."""

    framed: Framed
    usable: Selection
    receiving: Sequence[Calibration]
    transmitting: Sequence[Calibration]

    @cached_property
    def _shapes(self) -> list[Shape]:
        return shapes_of(self.framed)

    def own_moments(self) -> tuple[float, float, float]:
        """The variances of I and of Q, and the excess kurtosis as far as it is clearly above 0."""
        even, odd = self._shapes
        return even.variance, odd.variance, max(self._kurtosis - 3 * math.sqrt(24 / self.framed.total), 0)

    @property
    def _kurtosis(self) -> float:
        return sum(shape.count * shape.kurtosis for shape in self._shapes) / self.framed.total

    def findings(self, is_replay: bool, gives_key: bool) -> Findings:
        framed, shapes, is_calibrated = self.framed, self._shapes, bool(self.receiving or self.transmitting)
        rails = [rail for shape in shapes for rail in shape.rails]
        shot_noise = [min((each.shot_noises[parity][0] for each in self.receiving), default=0.0) for parity in (0, 1)]
        filling = filling_of(framed, shapes, shot_noise)
        # A constellation is not clipped. Under a calibration, a site with few values can only be a coarse receiver.
        is_constellation = not is_calibrated and Constellation.of(framed.samples, self.usable).is_discrete
        found = Findings(
            is_replay=is_replay,
            repeated_share=self._repeated_share(),
            echo_bits=echo_bits_per_sample(framed.samples, self.usable) if gives_key or self.transmitting else 0.0,
            clipped_share=0.0 if is_constellation else sum(rail.repeats for rail in rails) / framed.total,
            filled_share=filling.plain,
        )
        if not is_calibrated:  # the user's own bound may be for any distribution
            return found
        picked = excluded_outliers(framed, self.usable, shapes) if self.receiving else 0.0
        missing = (sum(rail.missing for rail in rails) + picked) / framed.total
        hidden = (sum(rail.missing * (rail.reach**2 + 2) for rail in rails) + picked * _PICKED_OUT) / framed.total
        powers = block_powers_of(framed, shapes)
        lighter, certain = map(
            max, zip(*(calm_of(shape.kurtosis, shape.count, powers) for shape in shapes if shape.count), strict=True)
        )
        found = replace(
            found,
            cut_share=missing,
            cut_variance=certain,
            hidden_share=min(_CLIPPED_OR_FILLED * (found.clipped_share + filling.suspect) + max(hidden, lighter), 1),
        )
        if not self.transmitting:
            return found
        va = max(ends(calibration.va)[1] for calibration in self.transmitting)
        return replace(
            found, departure=departure_of(framed, shapes, va), dependence_bits=dependence_bits(framed, shapes)
        )

    def _repeated_share(self) -> float:
        """Exact values find the shortest copies, and turns the others. What was sent twice counts even if excluded."""
        samples, spans = self.framed.samples, self.framed.spans
        return repeated_share(samples, self.usable, spans) or max(
            view.repeated_share(spans, counts_excluded=bool(self.transmitting))
            for view in Turns.views(samples, self.usable)
        )
