"""The keys of secure aggregation, and the streams of random integers that are derived from them.

Each pair of partners agrees a secret by X25519. For each question, one of them adds a ChaCha20 stream to its
answer and the other subtracts it, so only the total of the whole cohort can be read.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from walkfit_core.wire.coordinator_pb2 import Card
from walkfit_core.wire.tls import signatures
from walkfit_core.wire.tls.security import Security

_CONTEXT = b"walkfit mask key 1\0"

#: Short streams are added in batches of up to this size, as a call of NumPy costs more than one of them does.
_BATCH_BYTES = 2**18


class ForgedCardError(Exception):
    """The error for a public key (a card) that no valid certificate signs. Its text is the owner's name."""


class Keys:
    """One member's keys for masking its answers in one run."""

    def __init__(self, name: str, security: Security, seed: bytes) -> None:
        """Derive the keys from `seed` or, if that is empty, from the agent's TLS key."""
        assert security.identity is not None
        own = seed or serialization.load_pem_private_key(security.identity.key, password=None).private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        self._name, self._security = name, security
        self._key = X25519PrivateKey.from_private_bytes(_derive(own, _CONTEXT, 32))
        self._noise = _Streams(own, b"walkfit noise 1\0")
        public = self._key.public_key().public_bytes_raw()
        signature, certificate = signatures.sign(security, _CONTEXT, public)
        self.card = Card(key=public, signature=signature, certificate=certificate, fresh=bool(seed))
        #: The streams that this member adds, and those that it subtracts.
        self._shared: tuple[list[_Streams], list[_Streams]] = [], []

    def agree(self, cards: Mapping[str, Card], binding: bytes) -> None:
        """Agree a secret with each of these partners. Masks cancel only if both use the same `binding`."""
        streams: tuple[list[_Streams], list[_Streams]] = [], []
        for name, card in cards.items():
            if not signatures.verify(
                self._security, name, _CONTEXT, card.key, card.signature, card.certificate
            ):
                raise ForgedCardError(name)
            try:
                shared = self._key.exchange(X25519PublicKey.from_public_bytes(card.key))
            except ValueError:
                raise ForgedCardError(name) from None
            streams[name < self._name].append(_Streams(shared, b"walkfit masks 1\0" + binding))
        self._shared = streams

    def masks(self, question: bytes, sizes: Sequence[int]) -> list[int]:
        """Return a mask of each size in bytes. `question` must differ wherever the answer can."""
        # Limbs of 32 bits add up in 64 with no carry, and NumPy adds them faster than Python adds integers.
        ends = list(accumulate((4 * ((size + 3) // 4) for size in sizes), initial=0))
        zeros, masks = bytes(ends[-1]), [0] * len(sizes)
        batch = max(1, _BATCH_BYTES // ends[-1])
        for sign, partners in zip((1, -1), self._shared, strict=True):
            limbs = np.zeros(ends[-1] // 4, "<u8")
            for first in range(0, len(partners), batch):
                drawn = b"".join([streams.of(question, zeros) for streams in partners[first : first + batch]])
                rows = np.frombuffer(drawn, "<u4").reshape(-1, len(limbs))
                limbs += rows.sum(axis=0, dtype=np.uint64) if len(rows) > 1 else rows[0]
            halves = limbs.view("<u4")
            low, high = halves[0::2].tobytes(), halves[1::2].tobytes()
            for index, (start, end) in enumerate(pairwise(ends)):
                carries = int.from_bytes(high[start:end], "little") << 32
                masks[index] += sign * (int.from_bytes(low[start:end], "little") + carries)
        return masks

    def noise(self, question: bytes, size: int) -> bytes:
        """Return `size` random bytes that only this member knows, and that repeat for the same question."""
        return self._noise.of(question, bytes(size))


class _Streams:
    """The random streams of one secret, one per question. Nonces are keyed, so others cannot collide them."""

    def __init__(self, secret: bytes, purpose: bytes) -> None:
        keys = _derive(secret, purpose, 64)
        self._cipher = Cipher(algorithms.ChaCha20(keys[:32], bytes(16)), None).encryptor()
        self._nonces = HMAC(keys[32:], SHA256())

    def of(self, question: bytes, zeros: bytes) -> bytes:
        nonce = self._nonces.copy()
        nonce.update(question)
        self._cipher.reset_nonce(bytes(4) + nonce.finalize()[:12])  # after the count of blocks
        return self._cipher.update(zeros)


def _derive(secret: bytes, purpose: bytes, size: int) -> bytes:
    return HKDF(SHA256(), size, salt=None, info=purpose).derive(secret)
