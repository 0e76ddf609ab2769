"""What an agent keeps while a private job lasts: its mask key, and fingerprints of its earlier rows."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import secrets
from collections.abc import Collection, Mapping
from pathlib import Path

from walkfit_agent.secure_aggregation.cohort_store import write_state
from walkfit_core import stored
from walkfit_core.tables.fingerprint import Fingerprint

_FORMAT = "walkfit-agent-job-secrets"
_VERSION = 1

#: An agent keeps the fingerprints of the totals that it has answered, and those of this many latest plans.
#: Their totals may have been opened while it slept.
_RECENT = 4


class JobSecrets:
    """The secrets of one launch. They are erased when it ends, so that nothing can open its masks later."""

    def __init__(self, folder: Path | None = None) -> None:
        """Keep the secrets in `folder`, if given. Raises InputError for a newer release's file."""
        self._launch = ""
        #: The seed of the mask key. It is None until one is drawn, and empty if the key follows from the TLS
        #: key.
        self._seed: bytes | None = None
        #: The fingerprints of earlier rows, by `Version.used`, with the oldest first.
        self._fingerprints: dict[str, Fingerprint] = {}
        self._path = folder / "job-secrets.json" if folder else None
        if (path := self._path) and path.exists():
            with stored.setting_aside_if_damaged(path), stored.reading(path, _FORMAT, _VERSION) as document:
                found = {used: Fingerprint.from_json(each) for used, each in document["fingerprints"].items()}
                launch, seed = str(document["launch"]), bytes.fromhex(document["seed"]) or None
                self._launch, self._seed, self._fingerprints = launch, seed, found

    def seed(self, launch: str, *, must_last: bool) -> bytes:
        """Return the random bytes from which the launch's mask key is made.

        They are empty if the key `must_last` through a restart and there is no folder to keep them in.
        """
        self._enter(launch)
        if self._seed is None:
            seed = b"" if must_last and not self._path else secrets.token_bytes(32)
            self._write(seed, self._fingerprints)
            self._seed = seed
        return self._seed

    def fingerprints(self, launch: str) -> Mapping[str, Fingerprint]:
        return self._fingerprints if launch == self._launch else {}

    def remember(self, launch: str, found: Mapping[str, Fingerprint], needed: Collection[str]) -> None:
        """Add the fingerprints that were `found`, and forget old ones that no `needed` total has."""
        self._enter(launch)
        known = {used: each for used, each in self._fingerprints.items() if used not in found} | dict(found)
        wanted = {*needed, *list(known)[-_RECENT:]}
        kept = {used: each for used, each in known.items() if used in wanted}
        if kept != self._fingerprints:
            self._write(self._seed or b"", kept)
        self._fingerprints = kept

    def on_launch(self, launch: str) -> None:
        """Erase the secrets unless they are of `launch`, which the leader says is under way."""
        if self._launch not in ("", launch):
            self._enter("")

    def _enter(self, launch: str) -> None:
        if launch != self._launch:
            self._launch, self._seed, self._fingerprints = launch, None, {}
            if self._path:
                with contextlib.suppress(OSError):
                    self._path.unlink()

    def _write(self, seed: bytes, fingerprints: Mapping[str, Fingerprint]) -> None:
        if self._path:
            listed = {used: dataclasses.asdict(each) for used, each in fingerprints.items()}
            content = {"launch": self._launch, "seed": seed.hex(), "fingerprints": listed}
            write_state(self._path, json.dumps({"format": _FORMAT, "version": _VERSION, **content}))
