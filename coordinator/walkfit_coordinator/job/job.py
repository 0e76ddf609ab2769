"""What to fit and how, and how long to wait for whom."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from walkfit_coordinator.job import parameters
from walkfit_coordinator.job.options import (
    BELOW_ONE,
    COLUMN,
    FITS_64_BITS,
    NOT_NEGATIVE,
    PARAMETER,
    PER_ALGORITHM,
    POSITIVE,
    Help,
    Requirement,
    declared,
    flag,
)
from walkfit_coordinator.job.signals import listed
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.expressions.terms import expand, has_intercept
from walkfit_core.expressions.tree import DOT
from walkfit_core.help_groups import Group
from walkfit_core.maths.algorithms import registry
from walkfit_core.maths.algorithms.algorithm import has_tokens, parameters_of
from walkfit_core.maths.algorithms.registry import (
    CENTRAL_LBFGS,
    CENTRAL_NEWTON,
    DEFAULT_WALK,
    REFERENCES,
    WALKS,
)
from walkfit_core.maths.models import losses
from walkfit_core.maths.models.families.family import Traits
from walkfit_core.maths.models.families.user import UserObjective
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.model import EXPRESSIONS
from walkfit_core.tables import MissingCode, Selection
from walkfit_core.tables.spelling import tidy

#: The warning for a list of features that is given but empty, as when a script's filter has matched nothing.
EMPTY_FEATURES = (
    "The list of features is empty, so every other column is used. Leave out --features if that is meant, "
    "or give --intercept-only for a model with no features."
)

#: The warning for a private job that passes tokens, or other messages between agents.
NEIGHBOURS_LEARN = (
    "This private job passes messages between neighbours, who can work out a site's curvature from them, and "
    "from that a rare row. To pass none, leave out --algorithm and the flags that only walks use, such as "
    "--walks, --topology and --max-hops."
)

DEFAULT_TOPOLOGY = "random"

_SHARE = Requirement(lambda value: value <= 1, "is a share of all possible links, so at most 1, not {}.")


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options of a model of a table that `walkfit.fit` takes just as they are."""

    formula: Annotated[str | None, Help("The target and terms, like 'y ~ log(a) + b*C(c)'.", "TEXT")] = None
    where: Annotated[
        str | None, Help("Use only the rows where this holds, like 'a > 0'.", "TEXT", Group.DATA)
    ] = None
    time: Annotated[
        str | None, Help("The column of each row's time, for --last.", "COL", Group.DATA), COLUMN
    ] = None
    last: Annotated[
        str | None, Help("Use only the rows this recent, like 30d or 12h.", "SPAN", Group.DATA)
    ] = None
    l2: Annotated[float, Help("Add l2/2 times the squared norm of the slopes.", "X"), NOT_NEGATIVE] = 0.0
    l1: Annotated[float, Help("Add l1 times the sum of the slopes' sizes.", "X"), NOT_NEGATIVE] = 0.0
    intercept: Annotated[bool, Help("Fit through the origin.")] = True
    intercept_only: Annotated[bool, Help("Fit the intercept alone, with no features.")] = False
    weights: Annotated[str | None, Help("The column of each row's weight.", "COL"), COLUMN] = None
    offset: Annotated[str | None, Help("A column added to the linear predictor.", "COL"), COLUMN] = None
    exposure: Annotated[str | None, Help("For counts: a column whose log is an offset.", "COL"), COLUMN] = (
        None
    )
    trials: Annotated[
        str | None,
        Help("For logistic loss: the column of trials, whose successes --target counts.", "COL"),
        COLUMN,
    ] = None
    errors: Annotated[
        Literal["classical", "robust", "site"],
        Help("Standard errors: classical (default), robust (HC0), or site (clustered).", "KIND"),
    ] = "classical"
    strict: Annotated[
        bool, Help("Fail on a warning about the data. A followed job keeps its model.", group=Group.DATA)
    ] = False


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    """Those of any job, which `walkfit.minimize` takes too. A new option is one field, here or above."""

    private: Annotated[
        bool, Help("Mask each site's sums, so that only totals can be read.", group=Group.PRIVACY)
    ] = False

    walks: Annotated[int | None, Help("How many tokens walk at once.", "M"), POSITIVE, PER_ALGORITHM] = None
    topology: Annotated[
        str | Path,
        Help(
            "random (default), ring, star, complete, grid, tree, geometric, or a file.",
            "KIND",
            group=Group.ALGORITHM,
        ),
    ] = ""
    density: Annotated[
        float | None,
        Help("The share of possible links in a random graph.", "ETA", group=Group.ALGORITHM),
        POSITIVE,
        _SHARE,
    ] = None
    curvature: Annotated[
        Literal["auto", "full", "diagonal"], Help("auto (default), full or diagonal.", "KIND"), PER_ALGORITHM
    ] = "auto"
    rho: Annotated[
        float | None, Help("ADMM's penalty: follow the paper, with no tuning.", "X"), POSITIVE, PARAMETER
    ] = None
    tau: Annotated[
        float | None, Help("The paper's proximal weight, with --rho.", "X"), NOT_NEGATIVE, PARAMETER
    ] = None
    step: Annotated[float | None, Help("The step size of extra, dgd and nn-k.", "X"), POSITIVE, PARAMETER] = (
        None
    )
    censor_scale: Annotated[
        float | None, Help("coca sends changes above scale * decay^k.", "X"), NOT_NEGATIVE, PARAMETER
    ] = None
    censor_decay: Annotated[
        float | None, Help("See --censor-scale.", "X"), POSITIVE, BELOW_ONE, PARAMETER
    ] = None
    series_terms: Annotated[int | None, Help("The K of nn-k. Default: 2.", "K"), NOT_NEGATIVE, PARAMETER] = (
        None
    )

    tolerance: Annotated[
        float,
        Help("Relative error, in standardised units. Default: 1e-6.", "X", group=Group.STOPPING),
        POSITIVE,
        BELOW_ONE,
    ] = 1e-6
    max_hops: Annotated[
        int | None,
        Help("Stop after this many token hops. Default: 20,000 per agent.", "K", group=Group.STOPPING),
        POSITIVE,
        FITS_64_BITS,
    ] = None
    timeout: Annotated[
        float | None, Help("Stop after this long.", "SECONDS", group=Group.STOPPING), POSITIVE
    ] = None
    seed: Annotated[
        int,
        Help(
            "The random seed for the graph, the walks and generated data. Default: 0.",
            "S",
            group=Group.ALGORITHM,
        ),
        NOT_NEGATIVE,
        FITS_64_BITS,
    ] = 0


@dataclass(frozen=True, kw_only=True)
class Job(MethodOptions, ModelOptions):
    """A request for a fit. Each field is the flag of the same name, as in docs/reference/commands.md.

    `walkfit.fit` takes the fields below in more forms, such as any sequence of names, and converts them.

    A job that names no `algorithm` gets the default walk, unless it is private and has no option that only
    walks use. Then `algorithm` and `topology` stay empty, and `algorithm_for` chooses by the model's width.
    """

    target: Annotated[str, Help("The column to predict.", "COL")] = ""
    features: Annotated[
        tuple[str, ...], Help("The columns to use. Default: all others.", "A,B", group=Group.DATA)
    ] = ()
    exclude: Annotated[tuple[str, ...], Help("Columns to leave out.", "A,B", group=Group.DATA)] = ()
    categorical: Annotated[
        tuple[str, ...], Help("Columns to treat as categories.", "A,B", group=Group.DATA)
    ] = ()
    missing: Annotated[
        tuple[str, ...],
        Help("Codes for a missing value, or COL=CODE for one column.", "X,Y", group=Group.DATA),
    ] = ()
    loss: Annotated[
        str, Help(f"{', '.join(losses.NAMES)}, or an installed one. Default: squared.", "NAME")
    ] = "squared"
    positive: Annotated[str | None, Help("The positive class; all else is negative.", "LABEL")] = None
    negative: Annotated[str | None, Help("The negative class; all else is positive.", "LABEL")] = None
    algorithm: Annotated[
        str,
        Help(
            f"{', '.join(registry.BUILT_IN)}, or an installed one. Default: {DEFAULT_WALK}, or with "
            "--private a central one, which passes no tokens.",
            "NAME",
            group=Group.ALGORITHM,
        ),
    ] = ""
    parameters: Annotated[
        tuple[str, ...], Help("Parameters of an installed algorithm.", "A=X,B=Y", group=Group.PARAMETERS)
    ] = ()
    without: Annotated[tuple[str, ...], Help("Leave these agents out.", "A,B", group=Group.FLEET)] = ()
    start: Annotated[tuple[str, ...], Help("Minimise the agents' own objectives, from here.", "X,Y")] = ()

    def __post_init__(self) -> None:
        self._move_parameters_to_flags()
        object.__setattr__(self, "without", tuple(dict.fromkeys(self.without)))
        for name, option in OPTIONS.items():
            option.check(getattr(self, name))
        if self.algorithm or self.topology or self.implies_walks:
            object.__setattr__(self, "algorithm", self.algorithm or DEFAULT_WALK)
            object.__setattr__(self, "topology", self.topology or DEFAULT_TOPOLOGY)
        if self.start:
            self._check_minimisation()
        else:
            self._check_model()
        if self.algorithm:
            self._check_algorithm()
        self._check_errors()

    @property
    def given(self) -> dict[str, float]:
        """The algorithm's parameters that were given, by flags of their own or in `parameters`."""
        flagged = {name: getattr(self, name) for name in _FLAGGED if getattr(self, name) is not None}
        return flagged | parameters.read(self.parameters)

    @property
    def implies_walks(self) -> bool:
        """Whether every release would take its other options as a request for the default walk."""
        tuned = self.walks or self.density or self.max_hops or self.given
        return bool(not self.private or tuned or self.topology not in ("", DEFAULT_TOPOLOGY))

    @property
    def has_topology_file(self) -> bool:
        return bool(self.topology) and self.topology not in TOPOLOGIES

    @property
    def is_central(self) -> bool:
        """Whether the leader takes every step, so that no message passes between agents."""
        return not self.algorithm or self.algorithm in REFERENCES

    def algorithm_for(self, *, dense: bool) -> str:
        """Return the algorithm that runs under a plan with full curvature, or with a diagonal."""
        return self.algorithm or (CENTRAL_NEWTON if dense else CENTRAL_LBFGS)

    @property
    def expected_algorithm(self) -> str:
        """The algorithm that will run, as far as the options show before any site has described its data."""
        wide = len(self.start or self.features) > self.max_dense_features
        return self.algorithm_for(dense=self.curvature != "diagonal" and not wide)

    @property
    def x0(self) -> list[float]:
        """`start`, as numbers."""
        return [float(number) for number in self.start]

    @property
    def family(self) -> Traits:
        return UserObjective() if self.start else losses.traits(self.loss)

    @property
    def binary(self) -> bool:
        return self.family.binary and not self.trials

    @property
    def local_code(self) -> list[str]:
        """What the job runs that was registered in this process, so that another may not find it."""
        loss = [f"loss {self.loss!r}"] * losses.is_local(self.loss)
        return loss + [f"algorithm {self.algorithm!r}"] * registry.is_local(self.algorithm)

    @property
    def level_3_flags(self) -> list[str]:
        """The flags that an agent of the first two releases could not follow."""
        flags = [flag(name) for name in ("missing", "intercept_only", "trials") if getattr(self, name)]
        flags += map(flag, self.expressions)
        return flags + [f"--loss {self.loss}"] * losses.is_later(self.family)

    @property
    def needs_level_3(self) -> bool:
        """Whether it has an option that a leader of the first two releases would not know."""
        return bool(self.level_3_flags or self.without or self.strict)

    @property
    def as_printed(self) -> bool:
        """Whether to follow the paper exactly: raw columns, its scaling of the loss, and no tuning."""
        return self.rho is not None or self.step is not None

    @property
    def self_tuning(self) -> bool:
        return self.algorithm in WALKS and not self.as_printed

    @property
    def expressions(self) -> dict[str, str]:
        """By name, those of its formula, filter and window that are given."""
        return {name: text for name in EXPRESSIONS if (text := getattr(self, name)) is not None}

    @property
    def selection(self) -> Selection:
        return Selection(
            target=self.target,
            features=self.features,
            exclude=self.exclude,
            categorical=self.categorical,
            binary=self.binary,
            positive=self.positive,
            negative=self.negative,
            intercept=self.intercept,
            weights=self.weights or "",
            offset=self.offset or "",
            exposure=self.exposure or "",
            trials=self.trials or "",
            private=self.private,
            multiclass=self.family.multiclass,
            missing=self.missing,
            intercept_only=self.intercept_only,
        ).with_expressions(**self.expressions)

    @property
    def max_dense_features(self) -> int:
        return limits.MAX_PRIVATE_DENSE_FEATURES if self.private else limits.MAX_DENSE_FEATURES

    def check_agents(self, agents: int) -> None:
        """Refuse a fleet of this size, if the job cannot run on it."""
        _require(
            1 <= agents <= limits.MAX_AGENTS,
            f"A fleet has from 1 to {limits.MAX_AGENTS:,} agents, not {agents:,}.",
        )
        least, most = limits.MIN_PRIVATE_AGENTS, limits.MAX_PRIVATE_AGENTS
        _require(
            not self.private or least <= agents <= most,
            f"A private job needs from {least} to {most:,} agents, not {agents:,}; change the fleet, or "
            "leave out --private.",
        )
        _require(
            (self.walks or 1) <= agents,
            f"There are more walks ({self.walks}) than agents ({agents}); give --walks {agents} or fewer.",
        )

    def check_without(self, names: Collection[str]) -> None:
        """Refuse a name in `without` that is not among the `names` of the whole fleet."""
        if unknown := [name for name in self.without if name not in names]:
            raise InputError(
                f"The fleet has no agent called {listed(unknown)} to leave out; its agents are "
                f"{listed(sorted(names))}."
            )

    def _move_parameters_to_flags(self) -> None:
        """A parameter that has a flag of its own means the same in `parameters`."""
        values = parameters.read(self.parameters)
        for name in values.keys() & _FLAGGED:
            kind, value = OPTIONS[name].kind, values.pop(name)
            _require(getattr(self, name) is None, f"Give {flag(name)}, or {name} in --parameters, not both.")
            _require(kind(value) == value, f"{flag(name)} must be a whole number, not {value}.")
            object.__setattr__(self, name, kind(value))
        object.__setattr__(self, "parameters", tuple(f"{name}={value}" for name, value in values.items()))

    def _check_minimisation(self) -> None:
        if self.loss == OPTIONS["loss"].default:
            object.__setattr__(self, "loss", losses.OBJECTIVE)
        for name in _OF_TABLES:
            _require(
                getattr(self, name) == (losses.OBJECTIVE if name == "loss" else OPTIONS[name].default),
                f"{flag(OPTIONS[name].flag_name)} is for a model of a table, and --start for the agents' own "
                "objectives; leave one out.",
            )
        try:
            finite = all(map(math.isfinite, self.x0))
        except ValueError:
            finite = False
        _require(finite, "--start takes a finite number for each unknown, like 0,1.5.")
        _require(
            len(self.start) <= limits.MAX_FEATURES,
            f"The start has {len(self.start):,} unknowns, and the limit is {limits.MAX_FEATURES:,}.",
        )

    def _check_expressions(self) -> None:
        """Parse the formula, the filter and the window. A formula sets the job's target and intercept."""
        for name, text in self.expressions.items():
            _require(isinstance(text, str) and text.strip() != "", f"{flag(name)} takes text, not {text!r}.")
        if not (formula := Selection("").with_expressions(**self.expressions).formula):
            return
        target, intercept = tidy(formula.args[0].name), has_intercept(formula)
        _require(self.target in ("", target), "--formula names the target; leave out --target.")
        _require(
            not (self.features or self.intercept_only),
            "--formula names the features; leave out --features and --intercept-only.",
        )
        _require(
            self.intercept or not intercept, "--formula asks for an intercept; leave out --no-intercept."
        )
        terms = expand(formula)  # which refuses an explosion of terms before any agent is asked
        if self.exclude and all(node.op != DOT for node in formula.nodes()):
            used = {tidy(name) for term in terms for factor in term for name in factor.columns}
            _require(
                used.isdisjoint(map(tidy, self.exclude)),
                "--exclude names a column that --formula uses; take its terms out of the formula instead.",
            )
        object.__setattr__(self, "target", target)
        object.__setattr__(self, "intercept", self.intercept and intercept is not False)

    def _check_model(self) -> None:
        self._check_expressions()
        _require(bool(self.target), "Name the column to predict with --target.")
        for code in self.missing:
            MissingCode.parse(code)
        _require(not (self.features and self.exclude), "Give --features or --exclude, not both.")
        _require(
            not self.intercept_only or (self.intercept and not self.features),
            "--intercept-only fits an intercept and nothing else; leave out --features and --no-intercept.",
        )
        _require(self.positive is None or self.negative is None, "Give --positive or --negative, not both.")
        if self.trials:
            _require(
                self.family.grouped is not None, "--trials is for binomial data, so it needs --loss logistic."
            )
            _require(
                self.positive is None and self.negative is None,
                "With --trials the target counts successes and has no classes; leave out --positive and "
                "--negative.",
            )
        _require(
            self.binary or (self.positive is None and self.negative is None),
            "--positive and --negative name a class, so they need --loss logistic.",
        )
        counting = " or ".join(name for name, family in losses.BUILT_IN.items() if family.takes_exposure)
        _require(
            self.exposure is None or self.family.takes_exposure,
            f"--exposure scales a count, so it needs --loss {counting}; for another loss, give --offset.",
        )
        for name, refusal in self.family.refusals.items():
            _require(not getattr(self, name), refusal)

    def _check_errors(self) -> None:
        """A fit that has no standard errors must not seem to have the kind that was asked for."""
        if self.errors == "classical":
            return
        asked = f"--errors {self.errors}"
        _require(
            not (self.l1 or self.l2),
            f"A penalised fit has no standard errors; leave out {asked}, or --l1 and --l2.",
        )
        cause = "has no deviance" if self.family.built_in else "is not built in"
        _require(
            self.family.dispersion is not None,
            f"The loss {self.loss!r} {cause}, so it has no standard errors; leave out {asked}.",
        )
        _require(
            self.curvature != "diagonal",
            f"--curvature diagonal gives no standard errors; leave it out, or {asked}.",
        )

    def _check_algorithm(self) -> None:
        name, algorithm = self.algorithm, registry.find(self.algorithm)
        accepted = ["rho", "tau"] * (name in WALKS) if algorithm is None else list(parameters_of(algorithm))
        for parameter in self.given:
            instead = f"it takes {', '.join(map(_spelled, accepted))}" if accepted else "leave it out"
            _require(parameter in accepted, f"{name} has no {_spelled(parameter)}; {instead}.")
        _require(
            name not in WALKS or self.tau is None or self.rho is not None,
            "--tau belongs to the paper's rule, so give --rho too.",
        )
        walking = name in WALKS if algorithm is None else has_tokens(algorithm)
        _require(walking or self.walks is None, f"{name} has no walks; leave out --walks.")
        _require(algorithm is None or not self.l1, f"{name} cannot take --l1; use ipw-admm.")
        if name == CENTRAL_LBFGS:
            _require(
                self.curvature != "full" and self.errors == "classical",
                f"{name} sends no matrix, so it has no full curvature and no standard errors; leave out "
                "--curvature and --errors, or use central-newton.",
            )
        _require(
            name != "w-admm" or ((self.walks or 1) == 1 and not self.tau),
            "w-admm has one walk and no --tau; use pw-admm for more.",
        )
        _require(
            self.curvature != "diagonal" or self.self_tuning or name == CENTRAL_LBFGS,
            "--curvature diagonal is for self-tuning walks only; leave it out.",
        )


OPTIONS = declared(Job)

#: The options that mean nothing to a job with a `start`.
_OF_TABLES = (
    *("target", "features", "exclude", "categorical", "missing", "loss", "positive", "negative"),
    *declared(ModelOptions),
)

_FLAGGED = [name for name, option in OPTIONS.items() if PARAMETER in option.marks]


@dataclass(frozen=True)
class Quorum:
    """Wait `patience` seconds for `expect` agents, or for a missing one. Then go on with `min_agents` or
    more; if that is None, fail."""

    expect: int
    patience: float = 120.0
    min_agents: int | None = None

    def __post_init__(self) -> None:
        _require(0 <= self.patience < math.inf, f"--patience must be 0 or more, not {self.patience}.")
        _require(
            self.min_agents is None or 1 <= self.min_agents <= self.expect,
            f"--min-agents must be from 1 to --expect ({self.expect}), not {self.min_agents}.",
        )


def _spelled(parameter: str) -> str:
    return flag(parameter) if parameter in _FLAGGED else f"parameter {parameter}"


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)
