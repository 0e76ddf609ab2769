"""Generated sites, and the independent answers that fits are compared with."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.site.sources import HeldSource
from walkfit_coordinator.job.job import Job
from walkfit_core.errors import InputError
from walkfit_core.tables import as_table

FAMILIES = {"squared": sm.families.Gaussian, "logistic": sm.families.Binomial, "poisson": sm.families.Poisson}


def generate(rows, features=3, loss="squared", seed=0):
    """One frame for each of `rows`. Sites differ in their means, and columns in their scales."""
    random = np.random.default_rng(seed)
    scales, truth = 10 ** random.uniform(-1, 2, features), random.normal(0, 0.7, features) / np.sqrt(features)
    frames = []
    for count in rows:
        columns = random.normal(random.normal(0, 0.7, features), 1, (count, features))
        eta = 0.3 + columns @ truth
        target = {
            "squared": eta + random.normal(0, 0.5, count),
            "logistic": (random.random(count) < 1 / (1 + np.exp(-eta))).astype(int),
            "poisson": random.poisson(np.exp(eta)),
        }[loss]
        names = [f"x{index}" for index in range(features)]
        frames.append(pd.DataFrame((columns + 2) * scales, columns=names).assign(y=target))
    return frames


def chained(correlation, rows, features, loss):
    """One frame for each of `rows`, in which each column is correlated with the one before it."""
    random = np.random.default_rng(0)
    columns = random.normal(size=(sum(rows), features))
    for index in range(1, features):
        columns[:, index] = (
            correlation * columns[:, index - 1] + np.sqrt(1 - correlation**2) * columns[:, index]
        )
    eta = columns @ random.normal(size=features) / np.sqrt(features)
    target = (
        eta + random.logistic(size=len(eta)) > 0 if loss == "logistic" else eta + random.normal(size=len(eta))
    )
    frame = pd.DataFrame(
        np.column_stack([columns, target]), columns=[*(f"x{i}" for i in range(features)), "y"]
    )
    return [frame.iloc[end - count : end] for count, end in zip(rows, np.cumsum(rows), strict=True)]


def split(frame, sites=3):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), sites)]


def write(frames, folder):
    """The frames as CSV files, by agent name."""
    paths = {f"site{index}": folder / f"site{index}.csv" for index in range(len(frames))}
    for frame, path in zip(frames, paths.values(), strict=True):
        frame.to_csv(path, index=False)
    return paths


def sources(frames):
    return {f"site{index}": HeldSource(as_table(frame)) for index, frame in enumerate(frames)}


def simulate(frames, **job):
    return result_of(World(Job(**{"target": "y", **job}), sources(frames)).play())


def reference(frames, target="y", loss="squared"):
    """statsmodels on the pooled rows."""
    pooled = pd.concat(frames, ignore_index=True).astype(float)
    design = sm.add_constant(pooled.drop(columns=target), has_constant="add")
    if loss == "squared":
        return sm.OLS(pooled[target], design).fit(method="qr")
    return sm.GLM(pooled[target], design, FAMILIES[loss]()).fit(method="newton", tol=1e-12, maxiter=200)


def fitted(model, frames):
    """A scikit-learn model's coefficients on the pooled rows, by name."""
    rows = pd.concat(frames)
    model.fit(rows.drop(columns="y"), rows["y"])
    slopes = zip(model.feature_names_in_, np.ravel(model.coef_), strict=True)
    return {"const": np.ravel(model.intercept_)[0], **dict(slopes)}


def distance(result, expected, frames):
    """The relative error of a result, or of its JSON, in standardised units.

    `expected` has the coefficients by name, with the intercept as "const". The error includes the
    intercept's, and is measured against the slopes alone.
    """
    result = result if isinstance(result, dict) else result.to_dict()
    names = list(result["coefficients"])
    assert sorted(names) == sorted(name for name in dict(expected) if name != "const")
    columns = pd.concat(frames)[names].astype(float)
    wanted = np.array([expected[name] for name in names])
    off = np.array(list(result["coefficients"].values())) - wanted
    intercept_off = result["intercept"] - expected["const"] + off @ columns.mean()
    spread = columns.std(ddof=0).to_numpy()
    return np.linalg.norm([intercept_off, *(off * spread)]) / np.linalg.norm(wanted * spread)


def error(result, frames, target="y", loss="squared"):
    """`distance` from statsmodels' pooled fit."""
    return distance(result, reference(frames, target, loss).params, frames)


def assert_same_inference(
    result, frames, target="y", loss="squared", errors="classical", weights=None, offset=None
):
    """That a result's JSON has statsmodels' figures for the pooled rows."""
    rows = pd.concat(frames, ignore_index=True).astype(float)
    sites = np.repeat(range(len(frames)), [len(frame) for frame in frames])
    y, w = rows.pop(target), rows.pop(weights) if weights else np.ones(len(rows))
    shift = rows.pop(offset) if offset else np.zeros(len(rows))
    kind = {"classical": "nonrobust", "robust": "HC0", "site": "cluster"}[errors]
    options = {"cov_type": kind, "cov_kwds": {"groups": sites} if errors == "site" else None}
    design = sm.add_constant(rows, has_constant="add")
    if loss == "squared":
        fit = sm.WLS(y - shift, design, w).fit(method="qr", **options)
        deviances = fit.ssr, fit.centered_tss, fit.scale
    else:
        family = FAMILIES[loss]()
        fit = sm.GLM(y, design, family, offset=shift, var_weights=w).fit(
            method="newton", tol=1e-12, **options
        )
        null = sm.GLM(y, design[["const"]], family, offset=shift, var_weights=w).fit(tol=1e-13)
        deviances = fit.deviance, null.deviance, fit.pearson_chi2 / fit.df_resid
    assert result["status"] == "converged", result["reason"]
    assert list(result["coefficients"]) == list(rows)
    for found, expected in [
        ([result["intercept"], *result["coefficients"].values()], fit.params),
        ([result["intercept_inference"]["standard_error"], *result["standard_errors"].values()], fit.bse),
        (list(result["confidence_intervals"].values()), fit.conf_int().iloc[1:]),
        ([result[key] for key in ("deviance", "null_deviance", "dispersion", "aic")], [*deviances, fit.aic]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(
        list(result["p_values"].values()), fit.pvalues.iloc[1:], rtol=1e-4, atol=1e-200
    )


def suited(family, bits):
    """Targets that `family` can take, made from zeros and ones."""
    try:
        family.check(bits)
    except InputError:
        return bits + 0.5
    return bits
