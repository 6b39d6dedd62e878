"""Why Bob has no link, in an operator's words and not a library's."""

import errno
import socket
import ssl

from websockets.exceptions import ConnectionClosed, InvalidHandshake

# By OpenSSL's X509_V_ERR numbers.
_CERTIFICATE_FAULTS = {
    (9,): "it is not valid yet; check both sites' clocks",
    (10,): "it has expired; run `cvrecon renew`",
    (62, 64): "it does not name that host",
    (2, 7, 18, 19, 20, 21): "it does not come from the authority that Bob trusts for Alice",
}
_NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.EHOSTDOWN)


def why_untrusted(error: ssl.SSLCertVerificationError) -> str:
    known = (reason for codes, reason in _CERTIFICATE_FAULTS.items() if error.verify_code in codes)
    return next(known, error.verify_message)


def why_unreachable(error: BaseException) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there; is her node running?"
    if isinstance(error, socket.gaierror):
        return "the host's name is not known"
    if isinstance(error, TimeoutError):
        return "no answer came in time"
    if isinstance(error, ConnectionClosed | ConnectionError | EOFError | ssl.SSLEOFError):
        return "the connection broke off"
    if isinstance(error, ssl.SSLError):
        return "what answers there does not speak TLS as a node does"
    if isinstance(error, InvalidHandshake):
        return why_unreachable(error.__cause__) if error.__cause__ else "what answers there is not a cvrecon node"
    if isinstance(error, OSError) and error.errno in _NO_ROUTE:
        return "the network has no route to that host"
    if isinstance(error, OSError) and error.errno and error.errno in errno.errorcode:
        return f"the system refuses to connect ({errno.errorcode[error.errno]})"
    return "none of the host's addresses takes a connection; is her node running?"  # asyncio merges their errors
