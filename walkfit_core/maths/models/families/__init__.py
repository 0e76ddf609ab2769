"""The built-in model families, one to a file. docs/how-to/add-a-model-family.md says how to add one."""

from importlib import import_module

from walkfit_core.maths.models.families.family import Family

#: The modules whose `FAMILY` is a choice of --loss.
_MODULES = (
    "squared",
    "logistic",
    "poisson",
    "gamma",
)

BUILT_IN: dict[str, Family] = {
    family.name: family for family in (import_module(f"{__package__}.{name}").FAMILY for name in _MODULES)
}
