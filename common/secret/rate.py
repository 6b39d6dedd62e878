"""The secret key rate that a link is expected to give, in bits per symbol."""

from pydantic import BaseModel, Field

from common.model.batch import MIN_SAMPLES
from common.model.errors import InputError
from common.secret.choice import best_coding, codings
from common.secret.estimation import expected_bound
from common.secret.finite_size import EPSILON, finite_size_terms
from common.secret.optics import OpticalLink

MAX_RATE_SAMPLES = 10**18


class KeyRate(BaseModel):
    mutual_information: float
    holevo: float = Field(description="With a batch size, for the worst channel within statistical doubt")
    key_rate: float = Field(description="`margin`, or 0 where that is negative")
    margin: float = Field(description="beta x mutual_information - holevo - finite_size_terms")
    snr: float
    beta: float
    samples: int | None = None
    scheme: str | None = None
    finite_size_terms: dict[str, float] = {}
    epsilon: float | None = None


def key_rate(link: OpticalLink, beta: float, samples: int | None = None) -> KeyRate:
    """Asymptotic, or for one batch of `samples` real samples, of which a heterodyne symbol has two.

    K = max(beta I - chi - terms, 0), in bits a symbol. Asymptotically there are no terms. For a batch, chi is that of
    the worst channel within doubt, and the terms are D `finite_size_terms` / samples for D samples a symbol, plus what
    the chosen coding loses against the most efficient one. A constellation has its own I, and no epsilon.
    """
    if not 0 < beta <= 1:
        raise InputError(f"beta must be above 0 and at most 1, not {beta}", "invalid_option")
    holevo, terms, scheme = link.holevo, {}, None
    if samples is not None:
        if not MIN_SAMPLES <= samples <= MAX_RATE_SAMPLES:
            raise InputError(f"samples must lie between {MIN_SAMPLES:,} and 1e18, not {samples:,}", "invalid_option")
        per_symbol = link.samples_per_symbol
        candidates = codings(link.snr, samples, per_symbol)
        coding = best_coding(candidates, samples)
        costs = finite_size_terms([(coding.alphabet, samples)])
        terms = {name: bits * per_symbol / samples for name, bits in costs.items()}
        terms["coarser_symbols"] = per_symbol * (coding.loss - min(one.loss for one in candidates))
        bound, scheme = expected_bound(link, samples), coding.scheme.public_name
        holevo = bound.worst.holevo
        if link.states:  # the worst channel has no bend, whose doubt is in the bound alone
            holevo, terms["constellation"] = per_symbol * bound.eve_bits_per_sample, link.divergence
    margin = beta * link.mutual_information - holevo - sum(terms.values())
    return KeyRate(
        mutual_information=link.mutual_information,
        holevo=holevo,
        key_rate=max(margin, 0.0),
        margin=margin,
        snr=link.snr,
        beta=beta,
        samples=samples,
        scheme=scheme,
        finite_size_terms=terms,
        epsilon=None if samples is None or link.states else EPSILON,
    )
