from dataclasses import replace

import numpy as np
import pytest

from walkfit_agent.run.meter import Meter
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics.basis import Basis

RANDOM = np.random.default_rng(0)
WHITENED = Basis(
    True, np.array([50.0, -2.0]), np.array([10.0, 0.5]), RANDOM.normal(size=3), RANDOM.normal(size=(3, 3))
)


def estimates(basis, points, **options):
    meter = Meter("run", **options)
    meter.adopt(1, basis)
    for seconds, point in enumerate(points):
        meter.visited(seconds, point)
    meter.estimate = None
    samples = meter.batch(len(points), "agent", "first").samples
    assert [sample.hops for sample in samples] == [*range(1, len(points) + 1), len(points)]
    return [list(sample.estimate) for sample in samples]


@pytest.mark.parametrize(
    "basis",
    [
        WHITENED,
        replace(WHITENED, transform=np.ones(3)),
        Contrasts(replace(WHITENED, origin=np.zeros(3)), classes=3, reference=True),
    ],
)
def test_each_sample_has_its_own_coefficients_unless_they_are_missing_or_not_finite(basis):
    first, last = np.random.default_rng(1).normal(size=(2, basis.size))
    assert estimates(basis, [first, np.full(basis.size, np.inf), last]) == [
        pytest.approx(basis.raw(first), rel=1e-12),
        [],
        pytest.approx(basis.raw(last), rel=1e-12),
        [],
    ]


def test_a_private_run_has_counts_and_no_estimates():
    assert estimates(WHITENED, np.ones((2, 3)), private=True) == [[], [], []]
