"""Make the recorded pairs from two seismometers' recordings in ObsPy's test data. Needs `pip install obspy`.

The recordings are the ObsPy development team's, under LGPL-3.
"""

import argparse
from importlib.resources import files
from pathlib import Path

import numpy as np
import obspy
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import tukey

RECORDINGS = {"alice": "ref_STS2", "bob": "ref_unknown"}
SECONDS, RATE_HZ = 3600, 200
BAND_STARTS_HZ, BAND_WIDTH_HZ = (20, 40, 70), 10
TAPERED_SHARE = 0.02  # keeps the strong slow waves from leaking into the bands
SMOOTHED_BINS = 401

Spectrum = NDArray[np.complex128]


def spectrum(recording: str) -> Spectrum:
    trace = obspy.read(str(files("obspy") / "signal/tests/data" / recording))[0].data[: SECONDS * RATE_HZ]
    return np.fft.rfft((trace - trace.mean()) * tukey(len(trace), TAPERED_SHARE))


def whitened_and_aligned(alice: Spectrum, bob: Spectrum) -> tuple[Spectrum, Spectrum]:
    """Alice's real and imaginary parts get unit variance at every frequency, and Bob's become hers plus noise."""
    power = uniform_filter1d(abs(alice) ** 2, SMOOTHED_BINS)
    gain = uniform_filter1d(bob * alice.conj(), SMOOTHED_BINS) / power
    deviation = np.sqrt(power / 2)
    return alice / deviation, bob / gain / deviation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="receives seismic_BAND_alice.npy and seismic_BAND_bob.npy")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    spectra = [spectrum(recording) for recording in RECORDINGS.values()]
    for start in BAND_STARTS_HZ:
        band = slice(start * SECONDS, (start + BAND_WIDTH_HZ) * SECONDS)
        pair = whitened_and_aligned(*(each[band] for each in spectra))
        for side, values in zip(RECORDINGS, pair, strict=True):
            np.save(folder / f"seismic_{start}hz_{side}.npy", values.astype(np.complex64).view(np.float32))


if __name__ == "__main__":
    main()
