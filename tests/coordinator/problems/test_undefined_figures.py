"""A figure that a family does not define is left out."""

import numpy as np
import pytest

from tests import pooled
from walkfit import InputError
from walkfit_core.maths.models import losses
from walkfit_core.maths.models.families.family import Family
from walkfit_core.maths.models.families.poisson import Poisson

FRAMES = pooled.generate([60, 50, 70], 2, "poisson")


class NoLikelihood(Poisson):
    saturated = Family.saturated


class NoDeviance(Poisson):
    dispersion = None


@pytest.mark.parametrize("private", [False, True])
def test_a_family_with_no_likelihood_has_standard_errors_but_no_aic(monkeypatch, private):
    monkeypatch.setitem(losses.BUILT_IN, "poisson", NoLikelihood())
    result = pooled.simulate(FRAMES, loss="poisson", private=private)
    expected = pooled.reference(FRAMES, loss="poisson")
    np.testing.assert_allclose(list(result.standard_errors.values()), expected.bse[1:], rtol=1e-6)
    assert (result.aic, "AIC" in result.summary()) == (None, False)


def test_a_family_with_no_deviance_has_only_coefficients(monkeypatch):
    monkeypatch.setitem(losses.BUILT_IN, "poisson", NoDeviance())
    result = pooled.simulate(FRAMES, loss="poisson")
    assert pooled.error(result, FRAMES, loss="poisson") <= 1e-6
    assert (result.deviance, result.aic, result.dispersion, result.inference) == (None, None, None, {})
    with pytest.raises(InputError, match="has no deviance, so it has no standard errors"):
        pooled.simulate(FRAMES, loss="poisson", errors="robust")
