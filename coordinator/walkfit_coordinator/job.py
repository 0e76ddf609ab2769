"""What to fit and how, and how long to wait for whom."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.maths import losses
from walkfit_core.maths.baselines import BASELINES
from walkfit_core.tables import Selection

#: Each kind of walk, with its routing under the self-tuning rule and under the paper's.
WALKS = {
    "ipw-admm": ("rotor", "polling"),
    "pw-admm": ("uniform", "uniform"),
    "w-admm": ("uniform", "uniform"),
}

#: Not decentralized: the coordinator takes every step. It is the reference for accuracy and cost.
CENTRAL_NEWTON = "central-newton"

ALGORITHMS = (*WALKS, *BASELINES, CENTRAL_NEWTON)
CURVATURES = ("auto", "full", "diagonal")
ERRORS = ("classical", "robust", "site")

_PARAMETERS = ("rho", "tau", "step", "censor_scale", "censor_decay", "series_terms")


@dataclass(frozen=True, kw_only=True)
class Job:
    """Each field is the flag of the same name, and docs/commands.md describes them all."""

    target: str
    features: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    loss: str = "squared"
    l2: float = 0.0
    l1: float = 0.0
    intercept: bool = True
    positive: str | None = None
    negative: str | None = None
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    errors: str = "classical"

    algorithm: str = "ipw-admm"
    walks: int | None = None
    topology: str | Path = "random"
    density: float | None = None
    curvature: str = "auto"
    rho: float | None = None
    tau: float | None = None
    step: float | None = None
    censor_scale: float | None = None
    censor_decay: float | None = None
    series_terms: int | None = None

    tolerance: float = 1e-6
    max_hops: int | None = None
    timeout: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self._check_ranges()
        self._check_model()
        self._check_algorithm()
        self._check_errors()

    @property
    def parameters(self) -> dict[str, float]:
        """The algorithm's parameters that were given."""
        return {name: value for name in _PARAMETERS if (value := getattr(self, name)) is not None}

    @property
    def as_printed(self) -> bool:
        """Whether to follow the paper exactly: raw columns, its scaling of the loss, and no tuning."""
        return self.rho is not None or self.step is not None

    @property
    def self_tuning(self) -> bool:
        return self.algorithm in WALKS and not self.as_printed

    @property
    def selection(self) -> Selection:
        return Selection(
            target=self.target,
            features=self.features,
            exclude=self.exclude,
            categorical=self.categorical,
            binary=losses.find(self.loss).binary,
            positive=self.positive,
            negative=self.negative,
            intercept=self.intercept,
        )

    def check_agents(self, agents: int) -> None:
        """Refuse a fleet of this size, if the job cannot run on it."""
        _require(
            1 <= agents <= limits.MAX_AGENTS,
            f"A fleet has from 1 to {limits.MAX_AGENTS:,} agents, not {agents:,}.",
        )
        _require(
            (self.walks or 1) <= agents,
            f"There are more walks ({self.walks}) than agents ({agents}); give --walks {agents} or fewer.",
        )

    def _check_ranges(self) -> None:
        for name in ("walks", "rho", "step", "censor_decay", "density", "tolerance", "max_hops", "timeout"):
            value = getattr(self, name)
            _require(value is None or 0 < value < math.inf, f"{_flag(name)} must be above 0, not {value}.")
        for name in ("l2", "l1", "tau", "censor_scale", "series_terms", "seed"):
            value = getattr(self, name)
            _require(value is None or 0 <= value < math.inf, f"{_flag(name)} must be 0 or more, not {value}.")
        for name in ("seed", "max_hops"):
            _require((getattr(self, name) or 0) < 2**63, f"{_flag(name)} must be below 2^63.")
        _require(
            (self.density or 0) <= 1,
            f"--density is a share of all possible links, so at most 1, not {self.density}.",
        )
        for name in ("tolerance", "censor_decay"):
            _require(
                (getattr(self, name) or 0) < 1, f"{_flag(name)} must be below 1, not {getattr(self, name)}."
            )

    def _check_model(self) -> None:
        _require(bool(self.target), "Name the column to predict with --target.")
        _require(not (self.features and self.exclude), "Give --features or --exclude, not both.")
        _require(self.positive is None or self.negative is None, "Give --positive or --negative, not both.")
        _require(
            losses.find(self.loss).binary or (self.positive is None and self.negative is None),
            "--positive and --negative name a class, so they need --loss logistic.",
        )
        _require(
            self.exposure is None or self.loss == "poisson",
            "--exposure scales a count, so it needs --loss poisson; for another loss, give --offset.",
        )

    def _check_errors(self) -> None:
        """A fit that has no standard errors must not seem to have the kind that was asked for."""
        _require(self.errors in ERRORS, f"--errors must be one of {', '.join(ERRORS)}.")
        if self.errors == "classical":
            return
        asked = f"--errors {self.errors}"
        _require(
            not (self.l1 or self.l2),
            f"A penalised fit has no standard errors; leave out {asked}, or --l1 and --l2.",
        )
        _require(
            self.loss in losses.BUILT_IN,
            f"The loss {self.loss!r} is not built in, so it has no standard errors; leave out {asked}.",
        )
        _require(
            self.curvature != "diagonal",
            f"--curvature diagonal gives no standard errors; leave it out, or {asked}.",
        )

    def _check_algorithm(self) -> None:
        name = self.algorithm
        _require(name in ALGORITHMS, f"There is no algorithm {name!r}; choose from {', '.join(ALGORITHMS)}.")
        _require(self.curvature in CURVATURES, f"--curvature must be one of {', '.join(CURVATURES)}.")
        accepted = (
            ("rho", "tau") if name in WALKS else BASELINES[name].parameters if name in BASELINES else ()
        )
        for parameter in self.parameters:
            instead = f"it takes {', '.join(map(_flag, accepted))}" if accepted else "leave it out"
            _require(parameter in accepted, f"{name} has no {_flag(parameter)}; {instead}.")
        _require(
            self.tau is None or self.rho is not None, "--tau belongs to the paper's rule, so give --rho too."
        )
        _require(name in WALKS or self.walks is None, f"{name} has no walks; leave out --walks.")
        _require(name not in BASELINES or not self.l1, f"{name} cannot take --l1; use ipw-admm.")
        _require(
            name != "w-admm" or ((self.walks or 1) == 1 and not self.tau),
            "w-admm has one walk and no --tau; use pw-admm for more.",
        )
        _require(
            self.curvature != "diagonal" or self.self_tuning,
            "--curvature diagonal is for self-tuning walks only; leave it out.",
        )


@dataclass(frozen=True)
class Attendance:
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


def _flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)
