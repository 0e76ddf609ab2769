"""Mutual TLS: identities, signatures, and the renewal and revocation of certificates."""
