"""A simulated fleet, with the means to crash any part of it."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING

from walkfit.simulator.clock import run_virtually, running_loop
from walkfit.simulator.device import Device
from walkfit.simulator.network import Network
from walkfit_agent.site import Site
from walkfit_agent.snapshot import Snapshots
from walkfit_agent.sources import Source
from walkfit_coordinator.fleet import Fleet
from walkfit_coordinator.job import Attendance, Job
from walkfit_coordinator.outcome import Outcome
from walkfit_coordinator.progress import Watch
from walkfit_coordinator.run import Run
from walkfit_core.wire.agent_pb2 import Frame
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Order

if TYPE_CHECKING:
    from walkfit_collector.store import Store


class _Disk:
    """Keeps the coordinator's state across its crashes."""

    text: str | None = None

    def read(self) -> str | None:
        return self.text

    def write(self, text: str) -> None:
        self.text = text


class World:
    """The same job, sources and script always give the same run."""

    def __init__(
        self,
        job: Job,
        sources: Mapping[str, Source],
        attendance: Attendance | None = None,
        *,
        store: Store | None = None,
        watch: Watch | None = None,
        durable: bool = False,
    ) -> None:
        """With `durable` the coordinator keeps its state, as it does under --state."""
        self.network = Network(Random(job.seed))
        self.devices: dict[str, Device] = {}
        self.run: Run | None = None
        #: Sees every frame that an agent sends: its sender, its recipient and the frame.
        self.on_frame: Callable[[str, str, Frame], None] = lambda sender, recipient, frame: None
        #: Sees every order as it reaches an agent, with that agent's name.
        self.on_order: Callable[[str, Order], None] = lambda name, order: None
        self._job = job
        self._sources = dict(sources)
        self._attendance = attendance or Attendance(len(sources))
        self._store = store
        self._watch = watch
        self._disk = _Disk() if durable else None
        self._lives = itertools.count()

    @property
    def fleet(self) -> Fleet | None:
        return self.run.fleet if self.run else None

    def play(self, script: Callable[[World], object] = lambda world: None) -> Outcome:
        """Start everything, call `script` at time zero so that it can set timers, and run to the end."""

        async def main() -> Outcome:
            self._ended: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
            self.start_coordinator()
            for name, source in list(self._sources.items()):
                self.start_agent(name, source)
            script(self)
            return await self._ended

        return run_virtually(main())

    def at(self, seconds: float, action: Callable[..., object], *arguments: object) -> None:
        """Call `action` after `seconds` of virtual time."""
        running_loop().after(seconds, action, *arguments)

    def start_agent(
        self, name: str, source: Source | None = None, min_rows: int = 0, state: Path | None = None
    ) -> None:
        """Start an agent, or restart it at a new address."""
        if name in self.devices:
            self.devices[name].kill()
        self._sources[name] = source or self._sources[name]
        snapshots = Snapshots(self._sources[name], folder=state)
        self.devices[name] = Device(
            self, name, f"life-{next(self._lives)}", lambda: Site(snapshots, min_rows)
        )

    def start_coordinator(self) -> None:
        """Start the coordinator, or restart it."""
        self.kill_coordinator()
        store = self._store
        self.run = Run(
            self._job,
            self._attendance,
            keeper=self._disk,
            collector="collector:1" if store else "",
            sinks=[store.record_run] if store else [],
        )
        self._conducting = asyncio.create_task(self.run.conduct(self._watch))
        self._conducting.add_done_callback(self._conclude)

    def kill_coordinator(self) -> None:
        if self.run is not None:
            self.run.fleet.on_session = lambda session, cause: None
            self.run = None
            self._conducting.cancel()
            for device in self.devices.values():
                if device.connection:
                    device.connection.close()

    def record(self, batch: AgentBatch) -> None:
        if self._store:
            self._store.record_agent(batch)

    def _conclude(self, task: asyncio.Task[Outcome]) -> None:
        if task.cancelled() or self._ended.done():
            return
        if error := task.exception():
            self._ended.set_exception(error)
        else:
            self._ended.set_result(task.result())
