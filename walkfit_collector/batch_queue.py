"""The queue of telemetry batches that wait to be written to the store."""

import asyncio
import logging
import sqlite3

from walkfit_collector.store import Store
from walkfit_core.wire import collector_pb2 as pb

_log = logging.getLogger(__name__)

_FLUSH_SECONDS = 0.25
_MAX_WAITING_BYTES = 16 * 2**20


class BatchQueue:
    """A queue that writes batches to the store on a thread, so the event loop never waits for a disk."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: list[pb.AgentBatch | pb.RunBatch] = []
        self._waiting_bytes = 0
        self._arrived = asyncio.Event()
        self._writing = asyncio.Lock()
        #: Why the last write failed, or None if it did not.
        self.failure: str | None = None

    async def put(self, batch: pb.AgentBatch | pb.RunBatch) -> None:
        """Queue a batch. This returns at once, unless too many bytes are waiting for the disk."""
        while self._waiting_bytes > _MAX_WAITING_BYTES:
            await self.flush()
        self._waiting.append(batch)
        self._waiting_bytes += batch.ByteSize()
        self._arrived.set()

    async def flush(self) -> None:
        """Write all queued batches. Cancelling the caller does not interrupt the write."""
        await asyncio.shield(self._write())

    async def keep_flushing(self) -> None:
        while True:
            await self._arrived.wait()
            await asyncio.sleep(_FLUSH_SECONDS)
            self._arrived.clear()
            await self.flush()

    async def _write(self) -> None:
        async with self._writing:
            batches, self._waiting, self._waiting_bytes = self._waiting, [], 0
            if not batches:
                return
            try:
                await asyncio.to_thread(self._store.record, batches)
            except sqlite3.Error as error:
                if self.failure is None:
                    _log.warning("Telemetry is being dropped, as the database cannot be written (%s).", error)
                self.failure = str(error)
            else:
                if self.failure is not None:
                    _log.info("The database can be written again.")
                self.failure = None
