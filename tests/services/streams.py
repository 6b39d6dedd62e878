"""A stream's routes, as its operator calls them."""

import numpy as np

from tests.services.harness import PATIENCE

HOMODYNE = {"va": 8, "shot_noise": 1, "eta": 0.6, "electronic_noise": 0.05, "detection": "homodyne"}


def fibre_pair(seed, samples, transmittance=0.63, excess_noise=0.01):
    """The receiver's samples and the transmitter's, under HOMODYNE."""
    generator, passed = np.random.default_rng(seed), HOMODYNE["eta"] * transmittance
    sent = generator.normal(0, HOMODYNE["va"] ** 0.5, samples)
    noise = generator.normal(0, (1 + HOMODYNE["electronic_noise"] + passed * excess_noise) ** 0.5, samples)
    return np.float32(passed**0.5 * sent + noise), np.float32(sent)


def block(site, stream, number, wait=0):
    return site.http.get(f"/v1/streams/{stream}/blocks/{number}", params={"wait": wait}).raise_for_status().json()


def stream_of(site, stream):
    return site.http.get(f"/v1/streams/{stream}").raise_for_status().json()


def close(site, stream):
    return site.http.post(f"/v1/streams/{stream}/close").raise_for_status().json()


def ended_block(pair, stream, number):
    """Its report, once it has ended alike at both sites."""
    hers, his = (block(site, stream, number, PATIENCE) for site in pair.sites)
    assert hers["state"] == his["state"] and hers["state"] in ("done", "failed"), (hers, his)
    if hers["state"] == "done":
        assert hers | {"ended_at": None} == his | {"ended_at": None}
    return hers


def equal_secret(pair, stream, number):
    """The block's report and its secret."""
    report = ended_block(pair, stream, number)
    assert report["state"] == "done", report["error"]
    path = f"/v1/streams/{stream}/blocks/{number}/secret"
    hers, his = (site.http.get(path).raise_for_status().content for site in pair.sites)
    assert hers == his and 8 * len(hers) == report["secret_bits"]
    return report, hers
