"""Shortcuts that spare passes over the rows, each against the long way."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from walkfit_core.maths.admm.rule import Rule, Terms, opening
from walkfit_core.maths.models import losses
from walkfit_core.maths.models.local import CachedObjective
from walkfit_core.maths.models.regression import RegressionObjective, local_objective
from walkfit_core.maths.models.rows import Rows
from walkfit_core.maths.numerics import compensated
from walkfit_core.maths.numerics.basis import raw_basis


def site(loss, random, rows=300):
    design = np.c_[np.ones(rows), random.normal(size=(rows, 3))]
    held = Rows(design, 1.0 * (design[:, 1] + random.logistic(size=rows) > 0))
    return local_objective(
        losses.find(loss), held, raw_basis(3, intercept=True), fleet_weight=rows, l2=0, dense=True
    )


def terms_at(objectives, point, total):
    token, imbalance = opening(total, point, sum(each.gradient(point) for each in objectives), None)
    return Terms(len(objectives), 1, total, 0.25, point, token, imbalance, self_tuning=True)


def walk(rules, token, passes):
    for rule in rules * passes:
        token = rule.visit(token)
    return token


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 12]))
def test_a_cut_product_is_within_its_bound_of_the_exact_one(seed, decades):
    random = np.random.default_rng(seed)

    def spread(*shape):
        return random.normal(size=shape) * 10 ** random.uniform(-decades, decades, shape)

    def exact(pair):
        fractions = np.vectorize(Fraction, otypes=[object])
        return fractions(pair[0]) + fractions(pair[1])

    matrix = compensated.add(spread(5, 40) * spread(5, 1), spread(5, 1))
    left, right = compensated.add(spread(5), spread(5)), spread(40)
    cut = compensated.SplitMatrix(matrix, np.abs(spread(5)))
    product, error = cut.down_columns(left)
    assert (abs(exact(product) - exact(left) @ exact(matrix)) <= error).all()
    product, errors = cut.along_rows(right)
    assert (abs(exact(product) - exact(matrix) @ exact((right, 0 * right))) <= errors).all()
    assert decades or max(error, errors.max()) < 1e-16


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_one_long_epoch_reaches_the_optimum_with_under_one_pass_a_visit(loss, monkeypatch):
    passes, gradient = [], RegressionObjective.gradient
    monkeypatch.setattr(RegressionObjective, "gradient", lambda *given: passes.append(1) or gradient(*given))
    random, point = np.random.default_rng(0), np.zeros(4)
    objectives = [CachedObjective(site(loss, random)) for _ in range(4)]
    terms = terms_at(objectives, point, sum(each.curvature(point) for each in objectives))
    rules = [Rule(each, terms) for each in objectives]
    assert len(passes) == len(rules)  # the opening took none beyond the survey's
    token = walk(rules, point, 20)
    assert len(passes) < 20 * len(rules)
    token = walk(rules, token, 150)
    np.testing.assert_allclose(sum(each.gradient(token) for each in objectives), 0, atol=1e-12)


def test_a_reopened_rule_is_a_new_one_with_the_old_penalty():
    random, point = np.random.default_rng(0), np.zeros(4)
    objectives = [site("squared", random) for _ in range(3)]
    total = sum(each.curvature(point) for each in objectives)
    rules = [Rule(each, terms_at(objectives, point, total)) for each in objectives]
    later = terms_at(objectives, walk(rules, point, 2), total)
    assert not rules[0].reopen(replace(later, damping=1.0))
    assert not rules[0].reopen(replace(later, total_penalty=2 * total))
    assert all(rule.reopen(later) for rule in rules)
    fresh = [Rule(each, later) for each in objectives]
    np.testing.assert_array_equal(walk(rules, later.token, 2), walk(fresh, later.token, 2))
