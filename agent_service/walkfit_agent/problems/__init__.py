"""The agent's side of each kind of problem."""

from walkfit_agent.problems.minimisation import ObjectiveSite
from walkfit_agent.problems.multinomial import MultinomialSite
from walkfit_agent.problems.regression import RegressionSite
from walkfit_agent.problems.summary import SummarySite
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.site import Site
from walkfit_agent.site.snapshot import Snapshots
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.wire.coordinator_pb2 import Selection


def site_for(snapshots: Snapshots, rules: Rules, selection: Selection) -> Site[LocalObjective]:
    if selection.summary:
        return SummarySite(snapshots, rules)
    if selection.start:
        return ObjectiveSite(snapshots, rules)
    return (MultinomialSite if selection.multiclass else RegressionSite)(snapshots, rules)
