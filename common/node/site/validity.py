"""Warn of certificates that are not valid now, or soon will not be."""

import logging
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

from cryptography import x509

from common.model.report import Notice
from common.node.logs import log
from common.node.site.credentials import read_pem
from common.node.site.settings import Settings

WARNING_PERIOD = timedelta(days=30)
REMINDER_PERIOD = timedelta(days=1)


class ValidityWatch:
    def __init__(self, settings: Settings, warnings: dict[str, Notice]) -> None:
        self._cert_file, self._warnings = settings.cert_file, warnings
        others = (settings.peer_ca_file, settings.etsi.client_ca_file if settings.etsi else None)
        self._ca_files = dict.fromkeys([settings.ca_file, *filter(None, others)])
        self._logged_at: dict[str, datetime] = {}

    def check(self, served_pem: bytes, now: datetime) -> None:
        chain = _certificates(served_pem)
        problems = (_problem(each, self._cert_file, now) for each in chain)
        self._note("certificate", next(filter(None, problems), None), now)
        for file in self._ca_files:
            self._note(f"authority {file}", _authority_problem(file, chain, now), now)

    def _note(self, subject: str, notice: Notice | None, now: datetime) -> None:
        if notice is None:
            self._warnings.pop(subject, None)
        elif notice != self._warnings.get(subject) or now - self._logged_at[subject] >= REMINDER_PERIOD:
            self._warnings[subject], self._logged_at[subject] = notice, now
            log(notice.code, logging.WARNING, message=notice.message)


def expiry_timestamp(pem: bytes) -> float:
    chain = _certificates(pem)
    return chain[0].not_valid_after_utc.timestamp() if chain else float("nan")


def _authority_problem(file: Path, chain: list[x509.Certificate], now: datetime) -> Notice | None:
    """A file may hold several, such as an old one beside its successor. The node's own issuer counts, or else any."""
    authorities = _certificates(read_pem(file))
    issuers = [each for each in authorities if any(each.subject == link.issuer for link in chain)]
    latest_first = sorted(issuers or authorities, key=lambda each: each.not_valid_after_utc, reverse=True)
    problems = [_problem(each, file, now) for each in latest_first]
    return problems[0] if problems and all(problems) else None


def _problem(certificate: x509.Certificate, file: Path, now: datetime) -> Notice | None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now < start:
        code, state = "certificate_not_yet_valid", f"is not valid before {start:%F %R} UTC; is the clock right?"
    elif now > end:
        code, state = "certificate_expired", f"expired on {end:%F %R} UTC; replace it"
    elif end - now <= WARNING_PERIOD:
        code, state = "certificate_expiring", f"expires on {end:%F %R} UTC; replace it before then"
    else:
        return None
    return Notice(code=code, message=f"the certificate {certificate.subject.rfc4514_string()} in {file} {state}")


@lru_cache(8)
def _certificates(pem: bytes) -> list[x509.Certificate]:
    try:
        certificates = x509.load_pem_x509_certificates(pem)
        _ = [(each.subject, each.issuer) for each in certificates]  # names are parsed only when asked for
    except (ValueError, x509.InvalidVersion):  # OpenSSL takes some certificates that this parser does not
        return []
    return certificates
