"""Explanations of why a connection failed, in words for an operator. In each, "it" is the other end."""

import re

#: An agent's reply to a caller that is not its neighbour in the current epoch. The first release uses the
#: same words.
NOT_A_NEIGHBOUR = "Only a neighbour may open a link"

ANOTHER_NAME = "its certificate is for another name; check that the address is the right one"

REVOKED = "its certificate has been revoked"
REVOKED_OR_ANOTHER = f"{REVOKED}, or is for another name"
RENEWED = "this agent has a new certificate"
REISSUE = "make a new one with `walkfit certs DIR NAME`, and replace the whole --tls folder"

_NOT_LISTENING = "nothing is listening there"
_NOT_FOUND = "its host name is not found"
_NO_ROUTE = "there is no route to it"
_HUNG_UP = "it hung up"
NO_ANSWER = "it does not answer; it may be asleep, or behind a firewall or NAT"
SILENT = "it has gone silent"

#: nginx's default limit on a request's body. For a gRPC stream, the body is everything that the caller sends.
PROXY_CAP_BYTES = 2**20
PROXY_CAP = (
    "the stream was cut after the agent had sent about 1 MB or more, as by a proxy that caps a request; "
    "in nginx, set `client_max_body_size 0`"
)

#: The causes that are normal when a service is simply not running.
ABSENT = (_NOT_LISTENING, _NOT_FOUND, _NO_ROUTE, _HUNG_UP, NO_ANSWER, SILENT)

_ONE_AUTHORITY = "make both certificates in one folder of `walkfit certs`"

#: Each pattern in an error from gRPC or OpenSSL, with its cause. The first pattern that matches is used.
_CAUSES = {
    r"alert.(certificate.expired|bad.certificate)": (
        "it finds this end's certificate out of date; check both clocks, and when the certificate expires"
    ),
    r"alert.unknown.ca": f"it trusts another authority; {_ONE_AUTHORITY}",
    r"not yet valid": "its certificate starts later than this machine's clock says it is; set the clock",
    r"certificate has expired": (
        "its certificate has expired by this machine's clock; "
        "set the clock, or renew it with `walkfit certs --renew`"
    ),
    r"certificate.verify.failed": f"its certificate is from another authority; {_ONE_AUTHORITY}",
    r"hostname verification": ANOTHER_NAME,
    r"wrong.version.number": "it does not use TLS; give --tls to both ends, or to neither",
    r"bad.record.mac": "what it sent was altered on the way",
    r"connection refused": _NOT_LISTENING,
    r"resolving|dns resolution|lookup failed|getaddrinfo": _NOT_FOUND,
    r"unreachable|no route to host": _NO_ROUTE,
    r"timed out|timeout|deadline|handshaker shutdown": NO_ANSWER,
    r"http1\.x server": "it speaks HTTP/1 and not gRPC; check the port, and that any proxy has HTTP/2 on",
}

_CLOSED = r"socket closed|connection reset|broken pipe|stream removed|error from core|cancel|goaway|^$"


def explain(details: str, *, tls: bool) -> str:
    """Translate a library's error `details` into a cause, or return them if they are not recognised.

    `tls` says whether this end uses TLS.
    """
    if status := re.search(r"http2 header with status: (\d+)", details):
        return f"a proxy in front of it answered with HTTP status {status[1]}; see the proxy's log"
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, details, re.IGNORECASE):
            return cause
    if not re.search(_CLOSED, details, re.IGNORECASE):
        return details.rstrip(".")
    if "failed to connect" not in details:
        return _HUNG_UP
    # A gRPC server gives no reason when it rejects a handshake.
    if tls:
        return (
            "it hung up at once, as it does on a certificate that is from another authority or out of date "
            "by its clock; check both"
        )
    return "it hung up at once, as it does if it wants TLS; give --tls to both ends, or to neither"
