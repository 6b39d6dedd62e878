"""What modulated coherent states give the receiver and the eavesdropper, per symbol.

Collective attacks and a trusted detector; docs/secrets.md has the sources. Variances are in shot-noise units,
and excess noise is referred to the channel's input.
"""

import math
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from common.model.calibration import Calibration, Detection, Direction, ends
from common.model.errors import InputError
from common.model.modulation import GAUSSIAN, Modulation, declaration_of
from common.secret.discrete import States, states_of
from common.signal.points import points_of, received_divergence

Noise = Annotated[float, Field(ge=0, le=1e4)]
Share = Annotated[float, Field(ge=1e-12, le=1)]

FIBRE_DB_PER_KM = 0.2
_LEAST_TRANSMITTANCE = 1e-12


class Devices(BaseModel):
    """The trusted transmitter and receiver."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    va: float = Field(ge=1e-6, le=1e4, description="Modulation variance")
    eta: Share = Field(description="Detector efficiency")
    electronic_noise: Noise
    detection: Detection
    direction: Direction = "reverse"
    modulation: Modulation = GAUSSIAN

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build from what a user typed. The error names the parameter."""
        try:
            return cls(**values)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            named = f"{name} (--{name.replace('_', '-')})" if "_" in name else name
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(f"{named}: {cause}, not {first['input']!r}", "invalid_option") from None

    @staticmethod
    def worst_within(calibration: Calibration) -> "Devices":
        """The ends of the intervals that leave most of the loss and the noise to the eavesdropper."""
        return Devices(
            va=ends(calibration.va)[1],
            eta=ends(calibration.eta)[1],
            electronic_noise=min(calibration.least_electronic_noises),
            detection=calibration.detection,
            direction=calibration.direction,
            modulation=calibration.modulation,
        )

    @property
    def states(self) -> States | None:
        """Those of the constellation, unless the modulation is Gaussian."""
        declaration = declaration_of(self.modulation)
        return declaration and states_of(declaration, self.va)

    @property
    def gaussian(self) -> Self:
        """The same, under Gaussian modulation."""
        return self.model_copy(update={"modulation": GAUSSIAN})

    @property
    def samples_per_symbol(self) -> int:
        return 2 if self.detection == "heterodyne" else 1

    def across(self, transmittance: float, excess_noise: float) -> "OpticalLink":
        """These devices at the ends of a channel, whose parameters are taken as they are."""
        devices = {name: getattr(self, name) for name in Devices.model_fields}
        return OpticalLink.model_construct(transmittance=transmittance, excess_noise=excess_noise, **devices)

    @property
    def lossless_amplitude(self) -> float:
        """The deviation of the signal in one of the receiver's samples, if the channel lost nothing.

        sqrt(eta Va / D), where D is the samples per symbol: 1 for homodyne detection, and 2 for heterodyne.
        """
        return math.sqrt(self.eta * self.va / self.samples_per_symbol)

    def receiving(self, amplitude: float, excess: float) -> "OpticalLink":
        """The channel under which one of the receiver's samples has this signal, and this noise beyond its own.

        T = D amplitude^2 / (eta Va), at most 1, and xi = D excess / (eta T).
        """
        passed = min(max((max(amplitude, 0) / self.lossless_amplitude) ** 2, _LEAST_TRANSMITTANCE), 1.0)
        return self.across(passed, excess * self.samples_per_symbol / (self.eta * passed))


class OpticalLink(Devices):
    transmittance: Share
    excess_noise: Noise

    @property
    def signal_variance(self) -> float:
        """eta T Va / D in one of the receiver's samples, of which a symbol has D."""
        return self.eta * self.transmittance * self.va / self.samples_per_symbol

    @property
    def noise_variance(self) -> float:
        """1 + Vel + eta T xi / D in one of the receiver's samples."""
        return 1 + self.electronic_noise + self._received_excess

    @property
    def _received_excess(self) -> float:
        return self.eta * self.transmittance * self.excess_noise / self.samples_per_symbol

    @property
    def snr(self) -> float:
        return self.signal_variance / self.noise_variance

    @property
    def mutual_information(self) -> float:
        """(D / 2) log2(1 + snr) less the `divergence`, in bits a symbol."""
        return self.samples_per_symbol / 2 * math.log2(1 + self.snr) - self.divergence

    @property
    def divergence(self) -> float:
        """Of a received symbol from a Gaussian one, in bits."""
        declaration = declaration_of(self.modulation)
        return received_divergence(points_of(declaration), self.snr) if declaration else 0.0

    @property
    def holevo(self) -> float:
        """The bound on what the eavesdropper knows of the reference side's values.

        chi = S(E) - S(E | those values), in bits a symbol. Each S is `_entropy` of two invariants. With V = Va + 1:

            S(E)                    `_invariants`(V, V)
            reverse                 `_invariants_given_reception`
            direct, homodyne        `_invariants`(1, V)
            direct, heterodyne      `_invariants`(1, 1), which is one mode with T xi / 2 photons

        A constellation has the bound of Gaussian modulation with the same received variance and its certain amplitude.
        """
        if states := self.states:
            certain = max(states.certain_amplitude(math.sqrt(self.signal_variance), self._received_excess), 0)
            return self.gaussian.receiving(certain, self._received_excess + self.signal_variance - certain**2).holevo
        sent = self.va + 1
        if self.direction == "reverse":
            remaining = _entropy(*self._invariants_given_reception())
        elif self.detection == "homodyne":  # a quadrature whose modulation is known has only the vacuum's variance left
            remaining = _entropy(*self._invariants(1, sent))
        else:  # both eigenvalues are near 1, where the general form loses the digits that a tangent needs
            remaining = _thermal_entropy(self.transmittance * self.excess_noise / 2)
        return max(0.0, _entropy(*self._invariants(sent, sent)) - remaining)

    @property
    def _added_noise(self) -> float:
        """N = 1 - T + T xi at the channel's output. Referred to its input, that is chi_line = N / T."""
        return 1 - self.transmittance + self.transmittance * self.excess_noise

    def _invariants(self, first: float, second: float) -> tuple[float, float]:
        """Of the eavesdropper's state, when the channel's input has these two quadrature variances.

            A = V1 V2 (1 - 2T) + 2T + (T V1 + N) (T V2 + N)
            B = (T + N V1) (T + N V2)

        They are the sum and the product of its squared symplectic eigenvalues. N is `_added_noise`.
        """
        passed, added = self.transmittance, self._added_noise
        output = (passed * first + added) * (passed * second + added)
        total = first * second * (1 - 2 * passed) + 2 * passed + output
        return total, (passed + added * first) * (passed + added * second)

    def _invariants_given_reception(self) -> tuple[float, float]:
        """The sum and the product, as in `_invariants`, once the trusted detector has measured.

            V = Va + 1,    (A, B) = `_invariants`(V, V),    b = T V + N,    d = D (1 + Vel) / eta - 1

            homodyne:      sum     = (A d + V sqrt(B) + b) / (b + d)
                           product = sqrt(B) (V + d sqrt(B)) / (b + d)
            heterodyne:    sum     = (A d^2 + 2 d (V sqrt(B) + b) + B + 1 + 2 T (V^2 - 1)) / (b + d)^2
                           product = ((V + d sqrt(B)) / (b + d))^2

        d is the detector's noise, referred to its input: chi_hom or chi_het. b + d is T (V + chi_tot).
        """
        sent = self.va + 1
        total, product = self._invariants(sent, sent)
        root = math.sqrt(product)
        arriving = self.transmittance * sent + self._added_noise
        detector = self.samples_per_symbol * (1 + self.electronic_noise) / self.eta - 1
        measured = arriving + detector
        mixed, narrowed = sent * root + arriving, (sent + root * detector) / measured
        if self.detection == "homodyne":
            return (total * detector + mixed) / measured, root * narrowed
        correlation = self.transmittance * (sent**2 - 1)
        return (total * detector**2 + 2 * detector * mixed + product + 1 + 2 * correlation) / measured**2, narrowed**2


def fibre_transmittance(kilometres: float) -> float:
    """T = 10^(-0.2 kilometres / 10)."""
    return math.pow(10, -FIBRE_DB_PER_KM * kilometres / 10)


def _entropy(total: float, product: float) -> float:
    """Of a two-mode Gaussian state, from the sum and the product of its squared symplectic eigenvalues.

    nu^2 = (total +- sqrt(total^2 - 4 product)) / 2
    S    = sum over both of g((nu - 1) / 2) bits,    g(x) = (x + 1) log2(x + 1) - x log2(x)
    """
    larger = (total + math.sqrt(max(0.0, total**2 - 4 * product))) / 2
    return sum(_thermal_entropy((math.sqrt(square) - 1) / 2) for square in (larger, product / larger))


def _thermal_entropy(photons: float) -> float:
    return (math.log1p(photons) + photons * math.log1p(1 / photons)) / math.log(2) if photons > 0 else 0.0
