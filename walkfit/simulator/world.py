"""A simulated fleet, with the means to crash any part of it."""

from __future__ import annotations

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING, Any

from walkfit.credentials import throwaway
from walkfit.simulator.clock import run_virtually, running_loop
from walkfit.simulator.device import Device
from walkfit.simulator.network import Network
from walkfit.simulator.wires import Wires
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.control.handler import DeviceState
from walkfit_agent.control.held_model import HeldModel
from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_agent.secure_aggregation.cohort_store import CohortStore
from walkfit_agent.secure_aggregation.job_secrets import JobSecrets
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_agent.site.sources import Source
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.job.progress import Watch
from walkfit_coordinator.job.submission import Submission
from walkfit_coordinator.launch.delegation import Takeover
from walkfit_coordinator.launch.launch import Launch, LeaderContext
from walkfit_coordinator.launch.publisher import Publisher
from walkfit_coordinator.records.event_log import Sink
from walkfit_coordinator.run.run import Run
from walkfit_core.emulation import IDEAL, Emulation
from walkfit_core.model import Model
from walkfit_core.wire.agent_pb2 import Frame
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Order, Report
from walkfit_core.wire.tls.security import COORDINATOR

if TYPE_CHECKING:
    from walkfit_collector.store import Store


#: What a clock that is right shows when a simulation starts, in seconds since 1970.
_START_TIME = 1.8e9


class _Disk:
    """A state store in memory, which keeps the coordinator's state across its simulated crashes."""

    text: str | None = None

    def read(self) -> str | None:
        return self.text

    def write(self, text: str) -> None:
        self.text = text


class World:
    """A simulated fleet: a coordinator, one device per source, and the network between them.

    The same job, sources and script always give the same run.
    """

    def __init__(
        self,
        job: Job,
        sources: Mapping[str, Source],
        quorum: Quorum | None = None,
        *,
        store: Store | None = None,
        watch: Watch | None = None,
        durable: bool = False,
        follow: float | None = None,
        takeover: float | None = None,
        emulation: Emulation = IDEAL,
        serves: bool = False,
    ) -> None:
        """With `durable` the coordinator keeps its state, as it does under --state.

        With `follow` or `takeover`, which are seconds as in those flags, the devices are given each model.
        A coordinator that `serves` stays after its job, and keeps the latest model across a restart.
        """
        self.emulation, self.wires = emulation, Wires(emulation, tls=job.private)
        self.network = Network(Random(job.seed))
        if emulation.link:
            self.network.delay = (0, 0)
        self.devices: dict[str, Device] = {}
        #: The coordinator's sessions and its launch, or None while no coordinator is running.
        self.fleet: Fleet | None = None
        self.launch: Launch | None = None
        #: The context of the latest coordinator, even if that has been killed.
        self.context: LeaderContext | None = None
        self.sinks: list[Sink] = [store.record_run] if store else []
        #: Called with the sender, the recipient and the frame, for every frame that an agent sends.
        self.on_frame: Callable[[str, str, Frame], None] = lambda sender, recipient, frame: None
        #: Called with an agent's name and each order that reaches it.
        self.on_order: Callable[[str, Order], None] = lambda name, order: None
        #: Called with an agent's name and each report that it sends.
        self.on_report: Callable[[str, Report], None] = lambda name, report: None
        #: Called as each of the coordinator's runs ends, and as a device takes each model.
        self.on_fit: Callable[[Outcome], None] = lambda outcome: None
        self.on_model: Callable[[str, Model], None] = lambda name, model: None
        #: Agents that act as if they had --state. Across restarts they keep their address and model, their
        #: charters (delegations), their circles (cohorts) and their mask keys.
        self.stateful: set[str] = set()
        self.charters: defaultdict[str, DelegationStore] = defaultdict(DelegationStore)
        #: If given, each agent keeps its model in a file there, named after the agent.
        self.model_folder: Path | None = None
        #: If given, each stateful agent keeps a run's rows in a folder there, as it does under --state.
        self.rows_folder: Path | None = None
        #: By how many seconds the clock of each agent, or of the coordinator, is ahead.
        self.clock_errors: defaultdict[str, float] = defaultdict(float)
        #: Each agent's site rules, device id and auditor, which take effect at its next start.
        self.rules: defaultdict[str, Rules] = defaultdict(Rules)
        self.device_ids: dict[str, str] = {}
        self.auditors: dict[str, Auditor] = {}
        self.credentials = throwaway(tls=job.private)
        quorum = quorum or Quorum(len(sources), emulation.patience(Quorum.patience))
        self._submission = Submission(job, quorum, follow)
        self._takeover = None if takeover is None else Takeover(takeover)
        self._publishes = follow is not None or takeover is not None
        self._sources = dict(sources)
        self._store = store
        self._watch = watch
        self._disk = _Disk() if durable else None
        self._circles: defaultdict[str, CohortStore] = defaultdict(CohortStore)
        self._secrets: defaultdict[str, JobSecrets] = defaultdict(JobSecrets)
        self._lives = itertools.count()
        self._tasks: list[asyncio.Task[Any]] = []
        self._ended: asyncio.Future[Outcome]
        self._stays, self._serves = False, serves

    @property
    def run(self) -> Run | None:
        return self.launch.run if self.launch else None

    def play(self, script: Callable[[World], object] = lambda world: None) -> Outcome:
        """Start everything, call `script` at time zero so that it can set timers, and run to the end."""

        async def main() -> Outcome:
            self._start(script)
            return await self._ended

        return run_virtually(main())

    def play_until(self, condition: Callable[[], object], script: Callable[[World], object]) -> None:
        """Like `play`, but run until `condition` holds, even after the coordinator has finished its job."""

        async def main() -> None:
            self._stays = True
            self._start(script)
            while not condition():
                await asyncio.wait([self._ended], timeout=1)
                if self._ended.done():
                    self._ended.result()

        run_virtually(main())

    def at(self, seconds: float, action: Callable[..., object], *arguments: object) -> None:
        """Call `action` after `seconds` of virtual time."""
        running_loop().after(seconds, action, *arguments)

    def start_agent(
        self,
        name: str,
        source: Source | None = None,
        state: Path | None = None,
        *,
        settled: bool = False,
    ) -> None:
        """Start an agent, or restart it at a new address.

        One that is `settled` keeps its address and its model, as with a fixed --listen and a --model-out.
        """
        former, settled = self.devices.get(name), settled or name in self.stateful
        if former:
            former.kill()
        self._sources[name] = source or self._sources[name]
        on_model = (lambda model: self.on_model(name, model)) if self._publishes else None
        path = self.model_folder / name if self.model_folder else None
        held = former.control.held if former and settled and not path else None
        charters = self.charters[name] if name in self.stateful else DelegationStore(state)
        security = self.credentials(name)
        rows = self.rows_folder / name if self.rows_folder and name in self.stateful else state
        snapshots = Snapshots(self._sources[name], security.identity.key if security.identity else b"", rows)
        device_state = DeviceState(
            snapshots,
            self.rules[name],
            held or HeldModel(path, on_model, partial(self.clock, name)),
            charters,
            auditor=self.auditors.get(name),
            security=security,
            circles=self._circles[name] if name in self.stateful else CohortStore(state),
            secrets=self._secrets[name] if name in self.stateful else JobSecrets(state),
            device=self.device_ids.get(name, name),
        )
        life = f"life-{next(self._lives)}"
        address = former.address if former and settled else f"{life}:1"
        self.devices[name] = Device(
            self, name, life, "" if name in self.network.dial_only else address, device_state
        )

    def start_coordinator(self) -> None:
        """Start the coordinator, or restart it."""
        self.kill_coordinator()
        fleet = self.fleet = Fleet()
        publisher = Publisher(fleet) if self._publishes else None
        if (
            self._serves
            and publisher
            and self.context
            and (former := self.context.publisher)
            and former.latest
        ):
            publisher.publish(former.latest)
            publisher.later_launches = former.later_launches
        collector, clock = "collector:1" if self._store else "", partial(self.clock, COORDINATOR)
        context = LeaderContext(fleet, publisher, self._takeover, collector, self.sinks, self._serves, clock)
        self.context = context
        self.launch = Launch(context, self._submission, self._disk)
        conducting = self.launch.conduct(self._watch, lambda outcome: self.on_fit(outcome))
        self._tasks = [asyncio.create_task(conducting), asyncio.create_task(fleet.run_ticks())]
        for task in self._tasks:
            task.add_done_callback(self._conclude)

    def kill_coordinator(self) -> None:
        if self.fleet is not None:
            self.fleet.listeners.clear()
            self.fleet = self.launch = None
            for task in self._tasks:
                task.cancel()
            for device in self.devices.values():
                if device.connection:
                    device.connection.close()

    def record(self, batch: AgentBatch) -> None:
        if self._store:
            self._store.record_agent(batch)

    def clock(self, name: str) -> float:
        """Return the time on an agent's clock or the coordinator's, in seconds since 1970."""
        return _START_TIME + running_loop().time() + self.clock_errors[name]

    def _start(self, script: Callable[[World], object]) -> None:
        loop = asyncio.get_running_loop()
        self._ended = loop.create_future()
        loop.set_exception_handler(lambda loop, context: self._fail(context.get("exception")))
        self.start_coordinator()
        for name, source in list(self._sources.items()):
            self.start_agent(name, source)
        script(self)

    def _conclude(self, task: asyncio.Task[Outcome]) -> None:
        if task.cancelled() or self._ended.done():
            return
        if error := task.exception():
            self._fail(error)
        elif not self._stays:
            self._ended.set_result(task.result())
        elif not self._serves:
            self.kill_coordinator()

    def _fail(self, error: BaseException | None) -> None:
        if error and not self._ended.done():
            self._ended.set_exception(error)
