"""The trade of efficiency against speed. Only Bob reads it: Alice sends what he asks for."""

from dataclasses import dataclass, replace

from common.coding.catalogue import ChannelName


@dataclass(frozen=True)
class Effort:
    """How hard the decoder works on one plane."""

    iterations: int  # that the code is chosen for
    quick_degree: int  # checks of this degree or more use the quick rule
    extension_scale: float = 1.0  # of the steps in which more syndrome is asked for
    channel: ChannelName = "level"


@dataclass(frozen=True)
class Profile:
    spacing: float  # of the lattice that the disclosed levels leave, in deviations of the noise
    frame_samples: int
    low_rate: Effort
    high_rate: Effort
    rotated: Effort  # in the multidimensional scheme
    rotated_frame_bits: int = 160_000  # the information that one of its frames should hold
    rotated_optimism: float = 0.0  # the share by which the first code's rate is set too high

    def effort(self, capacity: float) -> Effort:
        return self.low_rate if capacity < 0.7 else self.high_rate


PROFILES = {
    "fast": Profile(2.5, 1 << 21, Effort(14, 6, 3.0), Effort(7, 6, 3.0), Effort(40, 6, 3.0, "gaussian")),
    "balanced": Profile(2.59, 1 << 21, Effort(50, 6), Effort(20, 6), Effort(250, 6, 1.0, "gaussian")),
    "max": Profile(2.5, 1 << 22, Effort(300, 12, 0.4), Effort(100, 12, 0.4), Effort(600, 12, 0.5, "gaussian"), 640_000),
}


LOW_SNR = 0.7
_HARDER = {"fast": PROFILES["balanced"], "balanced": replace(PROFILES["max"], frame_samples=1 << 21)}


def short_frame_profile(name: str) -> Profile:
    """For rotated frames that cannot be as long as they should. What each holds varies, and extension follows that."""
    return replace(_HARDER.get(name, PROFILES[name]), rotated_optimism=0.008)


def multilevel_profile(name: str, snr: float) -> Profile:
    """The multilevel loss is fixed in bits a sample, so it is worth more work where a sample holds few."""
    return _HARDER.get(name, PROFILES[name]) if snr < LOW_SNR else PROFILES[name]
