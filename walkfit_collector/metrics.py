"""Prometheus metrics. Counters cover all runs; gauges describe the newest launch, its run and its fleet.

No label holds a run's id or a column's name, and only a bounded number of agents have series of their own.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from walkfit_collector import view
from walkfit_collector.counters import Counters
from walkfit_collector.fleet_status import MODEL_STATES, Device, FleetStatus
from walkfit_collector.records import Launch, Recording
from walkfit_collector.store import Store

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_AGENT_SERIES = 256

_STATUSES = ("running", "converged", "not-converged", "diverged", "failed")


def render(store: Store) -> bytes:
    registry = CollectorRegistry()
    registry.register(_StoreMetrics(store))
    return generate_latest(registry)


class _StoreMetrics(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        launch = next((self._store.launch(run.launch) for run in self._store.runs(limit=1)), None)
        status = GaugeMetricFamily("walkfit_run_status", "1 for the newest run's status.", labels=["status"])
        for name in _STATUSES:
            status.add_metric([name], launch is not None and launch.current.status == name)
        yield status
        agents = []
        if launch is not None:
            recording = self._store.recording(launch.current.id, samples=False)
            agents = view.agents(recording)
            yield from _of_launch(launch)
            yield from _of_run(recording, agents)
        yield from _of_all_runs(self._store.counters(), (agent["name"] for agent in agents))
        if fleet := self._store.fleet():
            yield from _of_fleet(fleet)


def _of_run(recording: Recording, agents: Sequence[view.Json]) -> Iterator[Metric]:
    run = recording.summary
    since = min((each["since"] for each in view.waiting_for(recording)), default=None)
    yield from _gauges(
        ("run_seconds", "How long the run has lasted.", run.seconds),
        ("run_silent", "1 if the run is unfinished, and its telemetry has stopped.", run.silent),
        ("error_estimate", "Relative distance from the optimum at the last survey.", run.error),
        ("epoch", "The number of the last epoch opened.", run.epoch),
        ("walks", "Walks in that epoch.", run.walks),
        ("direct_steps", "Steps that the finished run took without walks.", run.direct_steps),
        ("warnings", "Warnings in the run's result.", len(view.warnings(recording))),
        ("agents_awaited", "Agents that the run cannot go on without.", run.awaited),
        ("waiting_since_timestamp_seconds", "When the longest wait for a named agent began.", since),
        ("last_telemetry_timestamp_seconds", "When the run's last batch came.", run.heard),
    )

    states = Counter(agent["state"] for agent in agents)
    fleet = GaugeMetricFamily("walkfit_agents", "Agents in each state.", labels=["state"])
    for state in view.AGENT_STATES:
        fleet.add_metric([state], states[state])
    yield fleet
    yield from _per_agent(
        "up", "1 if the agent's state is up.", {each["name"]: each["state"] == "up" for each in agents}
    )


def _of_all_runs(counters: Counters, members: Iterable[str]) -> Iterator[Metric]:
    """Yield the counters that cover all runs. `members` are the agents of the current run."""
    traffic = counters.traffic
    for name, text, count in (
        ("hops", "Visits of a token to an agent.", traffic.hops),
        ("vectors", "Vectors sent between agents.", traffic.vectors),
        ("bytes", "Bytes sent between agents.", traffic.bytes),
        ("control_bytes", "Bytes of surveys and epochs.", traffic.control_bytes),
        ("relayed_bytes", "Bytes that the coordinator passed between agents.", traffic.relayed_bytes),
        ("models", "Converged runs.", counters.models),
    ):
        yield CounterMetricFamily(f"walkfit_{name}", text, count)
    # Past members keep their series while there is room, so that none has a hole when a refit begins.
    present = {name: counters.visits.get(name, 0) for name in members}
    visits = {**counters.visits, **present}
    visits = visits if len(visits) <= MAX_AGENT_SERIES else present
    yield from _per_agent("visits", "Visits to the agent.", visits, CounterMetricFamily)


def _of_launch(launch: Launch) -> Iterator[Metric]:
    following = view.launch_status(launch) == "following"
    yield from _gauges(
        ("following", "1 while a followed job has a model and goes on.", following),
        ("refit_failed", "1 if a followed job's last finished run made no model.", bool(launch.failed_refit)),
    )
    if launch.current.leader:
        leader = GaugeMetricFamily("walkfit_leader", "1 for who leads the run.", labels=["leader"])
        leader.add_metric([launch.current.leader], 1)
        yield leader
    for model in launch.models[-1:]:
        yield from _gauges(
            ("model_timestamp_seconds", "When the last model came.", model.made),
            ("model_age_seconds", "The time since the last model came.", max(0, launch.now - model.made)),
            ("model_rows", "The rows that it covers.", model.rows),
        )


def _of_fleet(status: FleetStatus) -> Iterator[Metric]:
    yield from _gauges(
        ("fleet_status_age_seconds", "The time since the leader last sent the fleet's status.", status.age),
        ("fleet_status_stale", "1 if the leader has stopped sending that status.", status.stale),
    )
    devices = status.devices
    states = Counter("unknown" if status.stale else device.model for device in devices)
    models = GaugeMetricFamily(
        "walkfit_fleet_agents", "Agents by the model that they hold.", labels=["model"]
    )
    for state in MODEL_STATES:
        models.add_metric([state], states[state])
    yield models
    if status.stale:
        return

    ages = [device.model_age for device in devices if device.model_age is not None]
    expiries = [device.certificate_expires for device in devices if device.certificate_expires is not None]
    yield from _gauges(
        ("fleet_problems", "Problems of all agents.", sum(len(device.problems) for device in devices)),
        (
            "fleet_model_age_seconds",
            "The age of the oldest model held.",
            status.aged(max(ages, default=None)),
        ),
        ("fleet_certificate_expiry_timestamp_seconds", "The earliest expiry.", min(expiries, default=None)),
    )
    gauges: Sequence[tuple[str, str, Callable[[Device], float | None]]] = (
        ("connected", "1 if the agent is connected to the leader.", lambda d: d.connected),
        ("has_latest_model", "1 if it holds the latest model, or acknowledged it.", lambda d: d.has_latest),
        ("model_confirmed", "1 if the agent itself has said which model it holds.", lambda d: d.confirmed),
        ("model_age_seconds", "The age of the model that it holds.", lambda d: status.aged(d.model_age)),
        ("model_rows", "The rows that its model covers.", lambda d: d.rows),
        ("problems", "Problems that the leader lists for the agent.", lambda d: len(d.problems)),
        (
            "certificate_expiry_timestamp_seconds",
            "When its certificate expires.",
            lambda d: d.certificate_expires,
        ),
    )
    for name, text, value in gauges:
        yield from _per_agent(name, text, {device.name: value(device) for device in devices})


def _gauges(*gauges: tuple[str, str, float | None]) -> Iterator[Metric]:
    """Yield a gauge for each (name, description, value), except where the value is None."""
    for name, text, value in gauges:
        if value is not None:
            yield GaugeMetricFamily(f"walkfit_{name}", text, value)


def _per_agent(
    name: str,
    text: str,
    values: Mapping[str, float | None],
    kind: type[GaugeMetricFamily | CounterMetricFamily] = GaugeMetricFamily,
) -> Iterator[Metric]:
    """Yield a metric with one series per agent whose value is known, unless there are too many agents."""
    if len(values) <= MAX_AGENT_SERIES:
        family = kind(f"walkfit_agent_{name}", text, labels=["agent"])
        for agent, value in values.items():
            if value is not None:
                family.add_metric([agent], value)
        yield family
