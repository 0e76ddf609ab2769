"""Keeping a service's revocation list up to date, and aborting the calls that a new list forbids.

A new list comes from the --tls folder or from any peer. A list that revokes less than the current one is
never adopted.
"""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path

from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.wire import causes
from walkfit_core.wire.revocations_pb2 import Edition
from walkfit_core.wire.streams import Ends, Stream, StreamError
from walkfit_core.wire.tls.revocation_list import LIST_FILE, RevocationList

_POLL_SECONDS = 1.0

_log = logging.getLogger(__name__)


class RevokedError(StreamError):
    """An error raised when a certificate that a call depends on is found to be revoked."""

    def __init__(self) -> None:
        super().__init__(causes.REVOKED)


class Revocations:
    """The keeper of a service's newest revocation list, which it watches on disk and exchanges with peers.

    Any thread may read `held`. Everything else must be used from one event loop at a time.
    """

    def __init__(
        self, authority: bytes, own: Callable[[], bytes], folder: Path | None, state: Path | None
    ) -> None:
        """Load the newest list from disk. `own` returns the service's current certificate.

        Raises InputError if a list in the --tls `folder`, or in `state`, cannot be used.
        """
        self.held = RevocationList()
        self._authority, self._own = authority, own
        self._files = [folder.absolute() / LIST_FILE] if folder else []
        if state:  # the state folder may outlast the authority, so the file is named after it
            self._files.append(state.absolute() / f"revoked-{hashlib.sha256(authority).hexdigest()[:8]}.pem")
        self._listeners: set[Callable[[], None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        #: What each file held when it was last read, or why it could not be.
        self._seen = {file: _read(file) for file in self._files}
        self._logged_problem = ""
        for file, content in self._seen.items():
            self.held = self._newer(content, file)

    @property
    def own_is_revoked(self) -> bool:
        """Whether this service's own certificate is revoked."""
        return self.held.revokes(self._own())

    def refresh(self) -> None:
        """Reload any file that has changed.

        A file that was deleted, or replaced by an older list, is written again.
        """
        for file in self._files:
            if (content := _read(file)) != self._seen[file]:
                self._seen[file] = content
                if self._offer(content, file):
                    self._save()

    @contextlib.asynccontextmanager
    async def unless(self, revoked: Callable[[], bool]) -> AsyncIterator[None]:
        """Run the block unless `revoked()` is true.

        Raise RevokedError at once if it is, or if a new list makes it so.
        """
        if revoked():
            raise RevokedError
        loop = asyncio.get_running_loop()

        def check() -> None:
            if scope.when() is None and revoked():
                scope.reschedule(loop.time())

        try:
            async with asyncio.timeout(None) as scope:
                with self._listening(check):
                    yield
        except TimeoutError:
            if scope.expired():
                raise RevokedError from None
            raise

    async def share(self, ends: Ends, peer: str, on_synced: Callable[[], object] = lambda: None) -> None:
        """Exchange lists with a peer over a Share stream until it ends, so that both hold the newer one.

        `on_synced` is called whenever both ends have the same list, or one has declined the other's.
        """
        stream: Stream[Edition] = Stream()
        #: The highest list number that the peer has reported or been sent. None until its first message.
        theirs: int | None = None

        def send_edition() -> None:
            nonlocal theirs
            edition = Edition(number=self.held.number)
            if theirs is not None and theirs < edition.number:
                edition.list, theirs = self.held.pem, edition.number
            stream.send(edition)

        def receive(edition: Edition) -> None:
            nonlocal theirs
            theirs, before = max(theirs or 0, edition.number), self.held
            if edition.list and not self._offer(edition.list, f"The list that {peer} sent"):
                stream.send(Edition(number=before.number, declined=True))
            if self.held is not before:
                self._save()
            elif theirs < before.number:
                send_edition()
            if edition.number == self.held.number or edition.list or edition.declined:
                on_synced()

        with self._listening(send_edition):
            send_edition()
            await stream.pump(ends, receive)

    def watching(self) -> contextlib.AbstractContextManager[None]:
        """Watch the files during the block, even while no call is open."""
        return self._listening(lambda: None)

    async def wait_for_list(self) -> None:
        changed = asyncio.Event()
        with self._listening(changed.set):
            if not self.held.number:
                await changed.wait()

    @contextlib.contextmanager
    def _listening(self, listener: Callable[[], None]) -> Iterator[None]:
        """Call `listener` for each new list during the block.

        The files are polled while there is any listener.
        """
        self._listeners.add(listener)
        if self._timer is None and self._files:
            self._poll_later()
        try:
            yield
        finally:
            self._listeners.remove(listener)
            if self._timer and not self._listeners:
                self._timer.cancel()
                self._timer = None

    def _poll_later(self) -> None:
        def poll() -> None:
            self._poll_later()
            self.refresh()

        self._timer = asyncio.get_running_loop().call_later(_POLL_SECONDS, poll)

    def _offer(self, content: bytes | str | None, source: object) -> bool:
        """Adopt the list in `content` if it is newer. If it cannot be used, log that and return False."""
        try:
            newer = self._newer(content, source)
        except InputError as error:
            if self._logged_problem != (complaint := str(error)):
                self._logged_problem = complaint
                _log.error("%s What was revoked before stays revoked.", complaint)
            return False
        if newer is not self.held:
            before, self.held, self._logged_problem = self.held, newer, ""
            names = ", ".join(newer.beyond(before))
            _log.info("%s has number %d, and newly revokes %s.", source, newer.number, names)
            if self.own_is_revoked and not before.revokes(self._own()):
                _log.error("This service's own certificate has been revoked; %s.", causes.REISSUE)
            for listener in list(self._listeners):
                listener()
        return True

    def _newer(self, content: bytes | str | None, source: object) -> RevocationList:
        """Return the newer of the list in `content` and the current one.

        Raise InputError if it omits a revocation.
        """
        if content is None or (content and content == self.held.pem):
            return self.held
        if isinstance(content, str):
            raise InputError(f"Cannot read {source} ({content}); make it readable.")
        offered = RevocationList.parse(content, self._authority, source)
        newer, older = (offered, self.held) if offered.number > self.held.number else (self.held, offered)
        if lost := older.beyond(newer):
            raise InputError(
                f"{source} does not agree with the list that is held: number {newer.number} leaves out "
                f"{', '.join(lost)}. Run `walkfit certs DIR --revoke {lost[0]}` for each that is left out."
            )
        return newer

    def _save(self) -> None:
        """Write the current list wherever possible.

        A service that can write nowhere gets it again from its peers.
        """
        for file in self._files:
            if (content := _read(file)) != self._seen[file]:  # the file may hold an even newer list
                self._seen[file] = content
                self._offer(content, file)
            if self.held.number and not (isinstance(content, bytes) and self.held.is_in(content)):
                try:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    write_atomically(file, self.held.pem.decode())
                    self._seen[file] = self.held.pem
                except OSError as error:
                    _log.info("Cannot keep the revocation list in %s (%s).", file, error.strerror)


def _read(file: Path) -> bytes | str | None:
    """Return a file's bytes, or a string that says why it cannot be read, or None if it does not exist."""
    try:
        return file.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        return str(error.strerror)
