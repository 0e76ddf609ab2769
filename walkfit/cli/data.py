"""The flags that say what data a local fleet gets."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_agent.site.sources import Source
    from walkfit_coordinator.job.job import Job
    from walkfit_core.tables import ReadOptions

_SYNTHETIC_AGENTS = 50


@dataclass(frozen=True)
class Data:
    files: Annotated[list[Path] | None, Argument(help="One agent for each.", metavar="FILE...")] = None
    site_column: Annotated[str | None, Option(help="One agent for each value.", metavar="COL")] = None
    agents: Annotated[int | None, Option(help="Split the rows into this many blocks.", metavar="N")] = None
    synthetic: Annotated[
        str | None, Option(help="The paper's data: least-squares or logistic.", metavar="PROBLEM")
    ] = None

    def load(self, fields: dict[str, Any], options: "ReadOptions") -> "tuple[Job, dict[str, Source]]":
        """The job with these `fields`, and its agents' sources."""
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
