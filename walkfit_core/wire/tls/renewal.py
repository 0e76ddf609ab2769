"""Reloading a renewed certificate in a running service, and logging warnings before a certificate expires."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from pathlib import Path

from walkfit_core.errors import InputError
from walkfit_core.wire import causes
from walkfit_core.wire.tls import expiry
from walkfit_core.wire.tls.identity import AUTHORITY_FILE, Identity, is_operators

#: A warning that still holds is logged again after this long.
_REPEAT_SECONDS = 24 * 3600

_log = logging.getLogger(__name__)


class Renewal:
    """A watcher of a --tls folder, which holds its latest valid identity. Any thread may read `current`.

    Files are replaced one at a time, and perhaps slowly. The identity changes only once they are whole,
    belong together, and are for the same name and from the same authority.
    """

    def __init__(self, first: Identity, folder: Path | None, is_revoked: Callable[[bytes], bool]) -> None:
        self.current = first
        self._folder = folder.absolute() if folder else None
        self._is_revoked = is_revoked
        #: What was wrong with the files at the last check, and the last such problem that was logged.
        self._problem = self._logged_problem = ""
        #: The last warning of an expiry, and when it was logged.
        self._warning, self._warned_at = "", -math.inf

    def refresh(self) -> None:
        """Reload the folder's files. A problem is logged only if it is still there at the next call."""
        if self._folder is None:
            return
        try:
            if (found := Identity.read(self._folder)) != self.current:
                self._check(found, self._folder)
                self.current = found
                until = expiry.date(expiry.of_certificate(found.certificate))
                _log.info("Using the new certificate in %s, valid until %s.", self._folder, until)
        except InputError as error:
            problem = str(error).partition("this machine's clock says")[0]  # drop the time, which changes
            if problem == self._problem != self._logged_problem:
                self._logged_problem = problem
                _log.warning("%s The earlier certificate stays in use.", error)
            self._problem = problem
        else:
            self._problem = self._logged_problem = ""

    def warn(self) -> None:
        """Log a warning if this service's certificate, or the authority's, expires soon or has expired."""
        own, authority = (
            expiry.of_certificate(self.current.certificate),
            expiry.of_authority(self.current.authority),
        )
        if expiry.is_near(authority):
            warning = expiry.authority_warning(authority)
        elif expiry.is_near(own):
            warning = f"This service's certificate {expiry.phrase(own)}; {expiry.RENEW}."
        else:
            return
        if warning != self._warning or abs(expiry.now() - self._warned_at) >= _REPEAT_SECONDS:
            self._warning, self._warned_at = warning, expiry.now()
            _log.log(logging.ERROR if expiry.has_passed(own) else logging.WARNING, "%s", warning)

    def _check(self, found: Identity, folder: Path) -> None:
        held = self.current
        if found.authority != held.authority:
            raise InputError(
                f"{folder / AUTHORITY_FILE} has changed; restart the service to change its authority."
            )
        operator = is_operators(held.certificate)
        found.check(folder, None if operator else held.name)
        if (found.name, is_operators(found.certificate)) != (held.name, operator):
            raise InputError(f"The certificate in {folder} is no longer that of the operator {held.name}.")
        if self._is_revoked(found.certificate):
            raise InputError(f"The certificate in {folder} has been revoked; {causes.REISSUE}.")
