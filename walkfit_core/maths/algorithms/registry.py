"""The algorithms by name: those that are built in, and users' own."""

from walkfit_core.catalogue import Catalogue
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms.algorithm import Algorithm, check
from walkfit_core.maths.algorithms.baselines import BASELINES

#: Each kind of walk, with its routing under the self-tuning rule and under the paper's.
WALKS = {
    "ipw-admm": ("rotor", "polling"),
    "pw-admm": ("uniform", "uniform"),
    "w-admm": ("uniform", "uniform"),
}

DEFAULT_WALK = "ipw-admm"
CENTRAL_NEWTON = "central-newton"
CENTRAL_LBFGS = "central-lbfgs"

#: The references for accuracy and cost, with their titles. The coordinator takes their every step, so no
#: message passes between agents. That makes them the default for private jobs.
REFERENCES = {CENTRAL_NEWTON: "central Newton", CENTRAL_LBFGS: "central L-BFGS"}

BUILT_IN = (*WALKS, *BASELINES, *REFERENCES)

_CATALOGUE = Catalogue("algorithm", "walkfit.algorithms", BASELINES, check=check, reserved=BUILT_IN)

is_local = _CATALOGUE.is_local


def register_algorithm(algorithm: Algorithm) -> None:
    """Make `algorithm` available under its name, in this process."""
    name = getattr(algorithm, "name", None)
    if not (isinstance(algorithm, Algorithm) and isinstance(name, str) and name):
        raise InputError("Give an instance of a subclass of walkfit.Algorithm, which has a `name`.")
    _CATALOGUE.register(name, algorithm)


def find(name: str) -> Algorithm | None:
    """Return the `Algorithm` with this name, or None for the built-in walks and central methods.

    Those need more from the leader than the `Algorithm` interface allows, so they do not implement it.
    """
    return None if name in BUILT_IN and name not in BASELINES else _CATALOGUE.find(name)
