"""Prometheus metrics for the newest launch, and its current run.

No label holds a run's id or a column's name, and only a bounded number of agents have series of their own.
"""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from walkfit_collector import view
from walkfit_collector.records import Launch
from walkfit_collector.store import Store

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_AGENT_SERIES = 256

_STATUSES = ("running", "converged", "not-converged", "diverged", "failed")


def render(store: Store) -> bytes:
    registry = CollectorRegistry()
    registry.register(_NewestRun(store))
    return generate_latest(registry)


class _NewestRun(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        launch = next((self._store.launch(run.launch) for run in self._store.runs(limit=1)), None)
        status = GaugeMetricFamily("walkfit_run_status", "1 for the newest run's status.", labels=["status"])
        for name in _STATUSES:
            status.add_metric([name], launch is not None and launch.current.status == name)
        yield status
        if launch is None:
            return
        yield from _of_launch(launch)
        recording = self._store.recording(launch.current.id, samples=False)
        run = recording.summary
        for name, text, count in (
            ("hops", "Visits of a token to an agent.", run.totals.hops),
            ("vectors", "Vectors sent between agents.", run.totals.vectors),
            ("bytes", "Bytes sent between agents.", run.totals.bytes),
            ("control_bytes", "Bytes of surveys and epochs.", run.totals.control_bytes),
            ("relayed_bytes", "Bytes that the coordinator passed between agents.", run.totals.relayed_bytes),
        ):
            yield CounterMetricFamily(f"walkfit_{name}", text, count)
        since = min((each["since"] for each in view.waiting_for(recording)), default=None)
        for name, text, value in (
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
        ):
            if value is not None:
                yield GaugeMetricFamily(f"walkfit_{name}", text, value)

        agents = view.agents(recording)
        states = Counter(agent["state"] for agent in agents)
        fleet = GaugeMetricFamily("walkfit_agents", "Agents in each state.", labels=["state"])
        for state in view.AGENT_STATES:
            fleet.add_metric([state], states[state])
        yield fleet
        if len(agents) <= MAX_AGENT_SERIES:
            up = GaugeMetricFamily("walkfit_agent_up", "1 if the agent's state is up.", labels=["agent"])
            visits = CounterMetricFamily("walkfit_agent_visits", "Visits to the agent.", labels=["agent"])
            for agent in agents:
                up.add_metric([agent["name"]], agent["state"] == "up")
                visits.add_metric([agent["name"]], agent["visits"])
            yield from (up, visits)


def _of_launch(launch: Launch) -> Iterator[Metric]:
    following = view.launch_status(launch) == "following"
    yield GaugeMetricFamily("walkfit_following", "1 while a followed job has a model and goes on.", following)
    made = launch.models[-1].number + 1 if launch.models else 0
    yield CounterMetricFamily("walkfit_models", "Converged runs of the job.", made)
    if launch.current.leader:
        leader = GaugeMetricFamily("walkfit_leader", "1 for who leads the run.", labels=["leader"])
        leader.add_metric([launch.current.leader], 1)
        yield leader
    for model in launch.models[-1:]:
        yield GaugeMetricFamily("walkfit_model_timestamp_seconds", "When the last model came.", model.made)
        yield GaugeMetricFamily("walkfit_model_rows", "The rows that it covers.", model.rows)
