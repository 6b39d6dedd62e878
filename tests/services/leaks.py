"""What a report says of a batch's leak."""

LONGEST_REQUEST_BITS = 2000


def leaked(report):
    return report["leaked_bits"] + report["discarded_leak_bits"]


def surely_seen_by_alice(bobs_report):
    """Bob counts a request before he sends it, and each frame can have one under way."""
    return leaked(bobs_report) - LONGEST_REQUEST_BITS * (bobs_report["frames"]["total"] + 1)
