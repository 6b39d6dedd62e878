"""The loss and the secret of each coding, beside the one that cvrecon picks and the loss it expects.

Run from the repository's root: python -m benchmarks.codings [SAMPLES [SNR...]]
"""

import math
import sys
from unittest import mock

import cvrecon
from bob_service.schemes import choice
from common.secret.choice import best_coding, codings
from cvrecon.simulation import simulate


def main():
    samples = int(float(sys.argv[1])) if len(sys.argv) > 1 else 1 << 22
    print("  SNR  scheme            disclosed    loss  expected  secret bits a sample")
    for snr in map(float, sys.argv[2:] or (0.6, 1, 1.5, 3)):
        pair, chosen = simulate(snr, samples, seed=1), best_coding(codings(snr, samples, 1), samples)
        for coding in codings(snr, samples, 1):
            with mock.patch.object(choice, "best_coding", return_value=coding):
                report = cvrecon.reconcile(*pair, eve_bits_per_sample=0).report
            loss = math.log2(1 + snr) / 2 - (report.entropy_bits - report.leaked_bits) / report.reconciled_samples
            print(
                f"{snr:5g}  {report.scheme:17} {coding.disclosed:9}  {loss:.4f}    {coding.loss:.4f}  "
                f"{report.secret_bits / samples:.4f}{'  chosen' if coding == chosen else ''}",
                flush=True,
            )


if __name__ == "__main__":
    main()
