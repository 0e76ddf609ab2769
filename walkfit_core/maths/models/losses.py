"""Finding the family that a job's --loss names, among the built-in ones and the users' own losses.

A user may have called a loss "gamma" before walkfit had a family of that name. So a user's loss comes before
any family that is not in every release. A leader says which of the two it means, and so does a model file.
"""

from __future__ import annotations

from walkfit_core.catalogue import Catalogue
from walkfit_core.errors import InputError
from walkfit_core.maths.models.families import BUILT_IN, multinomial
from walkfit_core.maths.models.families.family import Family, Loss, Traits
from walkfit_core.maths.models.families.logistic import Logistic
from walkfit_core.maths.models.families.squared import Squared
from walkfit_core.maths.models.families.user import UserLoss, UserObjective

__all__ = ["BUILT_IN", "Logistic", "Loss", "Squared"]

#: What a job has for its loss if it is not of one linear predictor, and so has no `Loss`.
MULTINOMIAL, OBJECTIVE = multinomial.FAMILY.name, UserObjective.name

#: Every built-in choice of --loss.
NAMES = (*BUILT_IN, MULTINOMIAL)

_LATER = [name for name, family in BUILT_IN.items() if not family.in_every_release]

_USERS = Catalogue[Loss]("loss", "walkfit.losses", {}, reserved=set(NAMES) - set(_LATER), also_known=_LATER)

is_local = _USERS.is_local


def find(name: str, *, later: bool | None = None) -> Family:
    """Return the family called `name`. `later` is what `is_later` gave for it in another process."""
    if name in BUILT_IN and name not in _LATER:
        return BUILT_IN[name]
    if later is None:
        later = name in _LATER and not _USERS.has(name)
    if later and name not in _LATER:
        raise InputError(f"This release of walkfit has no built-in loss called {name!r}; upgrade it.")
    if not later and name in _LATER and not _USERS.has(name):
        raise InputError(
            f"The loss {name!r} here means a user's own, and not the built-in one of that name; install it."
        )
    if name == "binomial" and not _USERS.has(name):
        raise InputError("Binomial regression is --loss logistic, with --trials COL if rows count successes.")
    return BUILT_IN[name] if later else UserLoss(_USERS.find(name))


def for_grouped_data(family: Family) -> Family:
    """Return the family that takes the place of `family` when a row stands for several trials."""
    if family.grouped is None:
        raise InputError(f"The loss {family.name!r} cannot take proportions or trials; use --loss logistic.")
    return family.grouped


def traits(name: str) -> Traits:
    """As `find`, but for multinomial loss too."""
    return multinomial.FAMILY if name == MULTINOMIAL else find(name)


def is_later(family: Traits) -> bool:
    """Whether `family` was built in after the first two releases."""
    return family.built_in and not family.in_every_release


def register_loss(loss: Loss) -> None:
    """Make `loss` available under its name, in this process."""
    if loss.name == OBJECTIVE:
        raise InputError(f"{OBJECTIVE!r} stands for a user's objective; give your loss another name.")
    _USERS.register(loss.name, loss)
