"""Telemetry for a fleet whose curve has a closed form."""

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from walkfit_collector import metrics
from walkfit_core.wire import collector_pb2 as pb
from walkfit_core.wire.jobs_pb2 import AgentList, KnownAgent

TERMS = ["(intercept)", "age", "dose"]
MEANS = [1.0, 50.0, -2.0]
SCALES = [1.0, 10.0, 0.5]
OPTIMUM = np.array([3.0, 0.2, -4.0])

LAUNCH = "0123456789ab"

HOSTILE = [
    "</script><script>throw 1</script><!--",
    '"><img src=x onerror="throw 2">',
    "=SUM(A1:A9)",
    "+1",
    "-1",
    "@A1",
    "\t=1",
    'a"} 1\nwalkfit_hops_total 9\\',
    "{{script}}",
    "__proto__",
    "\u202e\u2028病院",
]


def events(*what, run="run"):
    """A batch from pairs of seconds and message."""
    fields = {field.message_type: field.name for field in pb.RunEvent.DESCRIPTOR.fields}
    return pb.RunBatch(
        run=run,
        events=[
            pb.RunEvent(
                id=f"{seconds}/{message}"[:80], seconds=seconds, **{fields[message.DESCRIPTOR]: message}
            )
            for seconds, message in what
        ],
    )


def plan(agents, number=1, terms=TERMS):
    rows = dict.fromkeys(agents, 100)
    return pb.Planned(
        number=number, terms=terms, intercept=True, means=MEANS, scales=SCALES, start=[0, 0, 0], rows=rows
    )


def opening(agents, run="run", terms=TERMS, target="y", **started):
    """The start of a run on a ring."""
    ring = [end for i in range(len(agents)) for end in (i, (i + 1) % len(agents))]
    return events(
        (0, pb.Started(algorithm="ipw-admm", loss="squared", target=target, tolerance=1e-6, **started)),
        (0, plan(agents, terms=terms)),
        (0, pb.EpochOpened(number=1, walks=2, agents=agents, links=ring)),
        run=run,
    )


def ending(seconds, run="run", status="converged", **totals):
    result = pb.Finished(
        status=status, coefficients=OPTIMUM, standard_errors=[0.5, 0.01, 0.2], error=1e-7, totals=totals
    )
    return events((seconds, pb.Optimum(plan=1, coefficients=OPTIMUM)), (seconds, result), run=run)


def run_id(number):
    return f"{LAUNCH}-{number:08x}" if number else LAUNCH


def refit(number, leader="coordinator", terms=TERMS):
    """A whole run of a followed job. Its last coefficient is its number."""
    run, coefficients = run_id(number), [3, 0.2, number]
    result = pb.Finished(status="converged", coefficients=coefficients, standard_errors=[0.5, 0.01, 0.2])
    return [
        opening("ab", run, terms, leader=leader, followed=True),
        *(batch(agent, [0.5, 1], run=run) for agent in "ab"),
        events((1, result), run=run),
    ]


def failed_refit(number, reason="Too few agents are left."):
    return [refit(number)[0], events((1, pb.Finished(status="failed", reason=reason)), run=run_id(number))]


def device(name, **fields):
    """A connected agent that has held the latest model for 100 s, unless `fields` say otherwise."""
    holding = {"digest": "new", "target": "y", "rows": 200, "provenance": {"run": LAUNCH}}
    healthy = {"connected": True, "seconds": 500, "has_model": True, "holding": holding, "model_age": 100}
    return KnownAgent(name=name, **healthy | fields)


def status(*devices, run=LAUNCH, id=""):
    agents = AgentList(agents=devices).SerializeToString()
    return pb.RunBatch(run=run, events=[pb.RunEvent(id=id, seconds=50, agents=agents)])


def parse_metrics(text):
    """Each sample's value, by its name and the values of its labels."""
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def scrape(store):
    return parse_metrics(metrics.render(store).decode())


def incident(seconds, kind, agent="", run="run"):
    return events((seconds, pb.Incident(kind=kind, agent=agent)), run=run)


def batch(agent, times, *, lag=1.0, run="run", incarnation="first", plan=1, optimum=OPTIMUM, **fields):
    """An agent that makes 100 hops a second, and whose accuracy at time t is lag / (1 + t)."""
    samples = [
        pb.Sample(
            seconds=t,
            plan=plan,
            hops=round(100 * t),
            vectors=round(100 * t),
            bytes=50 * round(100 * t),
            estimate=optimum * (1 - lag / (1 + t)),
        )
        for t in times
    ]
    return pb.AgentBatch(run=run, agent=agent, incarnation=incarnation, samples=samples, **fields)
