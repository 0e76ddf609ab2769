"""What `walkfit certs` does: a fleet's certificate authority, and its members' keys and certificates."""

from walkfit.certs.authority import Authority
from walkfit.certs.folder import check_names, is_new, name_in
from walkfit.certs.issuing import Issued, issue, revoke
from walkfit.certs.requests import Request, request, sign

__all__ = [
    "Authority",
    "Issued",
    "Request",
    "check_names",
    "is_new",
    "issue",
    "name_in",
    "request",
    "revoke",
    "sign",
]
