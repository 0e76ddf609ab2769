"""The flags that choose the data for a fleet on this machine."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from walkfit.cli.help import option
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

if TYPE_CHECKING:
    from walkfit_agent.site.sources import Source
    from walkfit_coordinator.job.job import Job
    from walkfit_core.tables import ReadOptions

_SYNTHETIC_AGENTS = 50


@dataclass(frozen=True)
class Data:
    """The group of flags that names the data, and says how to divide it among agents."""

    files: Annotated[
        list[Path] | None,
        Argument(
            help="Data files. Each is one site, with its own agent. So is each quoted pattern.",
            metavar="FILE...",
        ),
    ] = None
    site_column: Annotated[
        str | None, option(Group.DATA, "Make one site for each value of this column.", "COL")
    ] = None
    agents: Annotated[int | None, option(Group.DATA, "Split the rows into this many sites.", "N")] = None
    synthetic: Annotated[
        str | None,
        option(Group.DATA, "Use the paper's generated data: least-squares or logistic.", "PROBLEM"),
    ] = None

    def load(self, fields: dict[str, Any], options: "ReadOptions") -> "tuple[Job, dict[str, Source]]":
        """Return the job that has these `fields`, and each agent's data source by name."""
        from walkfit import sites
        from walkfit_coordinator.job.job import Job
        from walkfit_core.maths.models.synthetic import PROBLEMS

        if self.synthetic is None:
            return sites.gather(self.files or [], Job(**fields), options, self.site_column, self.agents)
        if self.files or self.site_column:
            raise InputError("--synthetic generates its own sites; leave out the files and --site-column.")
        job = Job(
            **{"target": "y", "loss": PROBLEMS.get(self.synthetic, "squared"), **fields, "intercept": False}
        )
        agents = _SYNTHETIC_AGENTS if self.agents is None else self.agents
        job.check_agents(agents)
        return job, sites.generated(self.synthetic, agents, job.seed)
