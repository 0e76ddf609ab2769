"""The multinomial family. It has a linear predictor per class, and so an objective of its own."""

from walkfit_core.maths.models.families.family import Traits


class Multinomial(Traits):
    """The traits of multinomial loss. walkfit_core/maths/models/multinomial.py has the loss itself."""

    name = "multinomial"
    in_every_release = True  # its name is reserved, and it has an ability of its own
    multiclass = True
    counts_events = True
    dispersion = "fixed"
    refusals = {  # noqa: RUF012
        "l1": "Multinomial loss cannot take --l1; use --l2.",
        "offset": "One offset for all the classes would change nothing; leave out --offset.",
    }


FAMILY = Multinomial()
