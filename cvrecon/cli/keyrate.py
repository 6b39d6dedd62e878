"""`cvrecon keyrate`: what a link is expected to give."""

from pathlib import Path
from typing import Annotated

import typer

from common.model.calibration import Detection, Direction
from common.model.errors import InputError
from common.model.modulation import GAUSSIAN
from cvrecon.cli.display import say, table
from cvrecon.cli.options import sample_count


def keyrate(
    va: Annotated[float, typer.Option(help="Modulation variance, in shot-noise units.")],
    excess_noise: Annotated[float, typer.Option(help="In shot-noise units, at the channel's input.")],
    eta: Annotated[float, typer.Option(help="Detector efficiency.")],
    electronic_noise: Annotated[float, typer.Option(help="In shot-noise units.")],
    detection: Annotated[Detection, typer.Option(help="One quadrature of each symbol, or both.")],
    transmittance: Annotated[float | None, typer.Option(help="Of the channel. Only --plot can do without.")] = None,
    beta: Annotated[float | None, typer.Option(help="Reconciliation efficiency.  [default: as measured]")] = None,
    direction: Annotated[Direction, typer.Option(help="Reverse: the receiver's values become the key.")] = "reverse",
    modulation: Annotated[str, typer.Option(help="gaussian, psk:M, qam:M, or qam:M:NU if shaped.")] = GAUSSIAN,
    samples: Annotated[int | None, sample_count("Real samples in a batch, such as 1e8.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the rate against distance.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Compute the secret key rate, in bits per symbol: asymptotic, or for one batch with --samples.

    For coherent states, collective attacks and a trusted detector. A constellation needs heterodyne detection.
    """
    from common.secret.optics import OpticalLink
    from common.secret.rate import key_rate
    from cvrecon.lab.links import measured_rate, plot_against_distance

    if transmittance is None and (plot is None or as_json):
        raise InputError("--transmittance is missing", "invalid_option")
    link = OpticalLink.checked(
        va=va,
        transmittance=1.0 if transmittance is None else transmittance,
        excess_noise=excess_noise,
        eta=eta,
        electronic_noise=electronic_noise,
        detection=detection,
        direction=direction,
        modulation=modulation,
    )
    if plot is not None:
        plot_against_distance(link, beta, samples, plot)
        say(f"Wrote {plot}")
    if transmittance is None:
        return
    rate = measured_rate(link, samples) if beta is None else key_rate(link, beta, samples)
    if rate is None:
        raise InputError(f"no efficiency has been measured at an SNR of {link.snr:.3g}: give --beta", "invalid_option")
    if as_json:
        print(rate.model_dump_json(indent=2))
        return
    rows = {
        "mutual information": rate.mutual_information,
        "lost in reconciliation": (rate.beta - 1) * rate.mutual_information,
        "Holevo bound": -rate.holevo,
        **{name.replace("_", " "): -bits for name, bits in rate.finite_size_terms.items() if bits},
        "key rate": rate.key_rate,
    }
    claim = "an estimate" if rate.epsilon is None else f"epsilon {rate.epsilon:.2g}"
    batch = "asymptotic" if samples is None else f"{samples:,} samples, {rate.scheme}, {claim}"
    print(f"Bits per symbol at SNR {rate.snr:.4g} and beta {rate.beta:.4g}; {batch}")
    print("\n".join(table([(name, f"{bits:.7f}") for name, bits in rows.items()])))
    if rate.margin <= 0:
        print(f"There is no secret: the link is {-rate.margin:.4g} bit per symbol short.")
