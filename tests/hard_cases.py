"""Seeded hard regressions, and how a result of one measures up to the exact answer."""

from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pandas as pd
from scipy import linalg, stats

from tests import exact, pooled
from walkfit import InputError

LOSSES = ["squared", "logistic", "poisson"]


def draw(seed):
    """The sites' frames and the job. Scales run from 1e-9 to 1e9, and means and outliers to 1e9 spreads."""
    random = np.random.default_rng([seed, 10])
    loss, features = LOSSES[seed % 3], random.integers(1, 5)
    rows = random.integers(15 * (1 + (loss != "squared")) + 3 * features, 70)

    def sometimes(share, size=None):
        return random.random(size) < share

    columns = random.normal(size=(rows, features))
    if features > 1 and sometimes(0.3):
        columns[:, 1] = columns[:, 0] + 10 ** random.uniform(-6, 0) * columns[:, 1]
    slopes = random.normal(size=features) * sometimes(0.85, features) / np.sqrt(features)
    outlier, row = (
        random.choice(["", "feature", "both", "target"], p=[0.5, 0.2, 0.2, 0.1]),
        random.integers(rows),
    )
    place, far = (row, random.integers(features)), random.choice([-1, 1]) * 10 ** random.uniform(1, 9)
    if outlier == "both":  # which the target follows
        columns[place] = far
    job = {"loss": loss, "errors": random.choice(["classical", "robust", "site"], p=[0.7, 0.2, 0.1]).item()}
    extra = {}
    if sometimes(0.25):
        job["weights"], extra["w"] = "w", 10 ** random.uniform(-1, 1, rows) * 10.0 ** random.integers(-2, 3)
    if sometimes(0.25):
        job["offset"], extra["o"] = "o", random.normal(size=rows)
    eta = extra.get("o", 0) + random.normal(0, 0.5)
    if loss == "squared":
        signal = columns @ (slopes * 10 ** (random.uniform(0, 9) * np.append(1, random.random(features - 1))))
        y = eta + signal + random.normal(size=rows) + sometimes(0.3) * 10 ** random.uniform(0, 12)
        y[row] += far * (outlier == "target")
        y *= 10 ** random.uniform(-9, 9)
    elif loss == "logistic":
        y = 1.0 * (eta + columns @ slopes * 10 ** random.uniform(-0.5, 0.7) + random.logistic(size=rows) > 0)
        y[:2] = 0, 1
    else:
        # A count's signal to noise is the root of its mean.
        mean = np.exp(np.minimum(eta + columns @ slopes, 5) + sometimes(0.4) * random.uniform(0, 41))
        y = np.where(
            mean < 1e12, random.poisson(np.minimum(mean, 1e12)), np.round(random.normal(mean, mean**0.5))
        )
        y[row] += np.round(abs(far)) * (outlier == "target")
    if outlier == "feature":
        columns[place] = far
    columns += sometimes(0.3, features) * 10 ** random.uniform(0, 9, features)
    columns *= 10 ** random.uniform(-9, 9, features)
    frame = pd.DataFrame(columns).add_prefix("x").assign(y=y, **extra)
    cuts = np.sort(random.choice(np.arange(1, rows), random.integers(1, 5), replace=False))
    return [frame.iloc[part] for part in np.split(np.arange(rows), cuts)], job


@dataclass(frozen=True)
class Trial:
    ending: str
    #: Each error over its bound, so that anything above 1 is a fault.
    ratios: dict[str, float] = field(default_factory=dict)
    complaints: list[str] = field(default_factory=list)
    #: Standard errors that were left out, with a warning.
    left_out: int = 0


def play(seed, *, private=False):
    frames, job = draw(seed)
    if private and len(frames) < 3:
        frames = pooled.split(pd.concat(frames))
    try:
        result = pooled.simulate(frames, seed=seed, private=private, **job)
    except InputError as error:
        true = "combinations" in str(error) and _nearly_dependent(frames)
        return Trial("refused", complaints=[] if true else [str(error)])
    expected = exact.fit(frames, **job)
    if "separation" in result.reason:
        return Trial("separation", complaints=["an optimum exists"] * (expected is not None))
    if expected is None:
        return Trial(result.status, complaints=["separation was not named"])
    if not result.converged:
        return Trial(f"{result.status}: {result.reason.partition(';')[0]}")
    return measure(result, expected, frames, job)


def measure(result, expected, frames, job):
    """A converged result against the bounds that docs/reference/statistics.md promises."""
    job = {"loss": "squared", "errors": "classical", **job}
    found = np.array([result.intercept, *result.coefficients.values()])
    inferred = [result.intercept_inference, *map(result.inference.get, result.coefficients)]
    errors = np.array([each.standard_error if each else np.nan for each in inferred])
    off = np.abs([float(Decimal(a) - b) for a, b in zip(found, expected.coefficients, strict=True)])
    ratios = {
        "coefficient": (off / np.maximum(1e-3 * expected.errors, np.spacing(np.abs(found)))).max(),
        "standard error": np.nanmax([0, *np.abs(errors / expected.errors - 1) / 1e-3]),
    }
    if job["loss"] == "squared":
        truth = expected.coefficients.astype(float)
        by_qr = np.abs(_by_qr(frames, job) / truth - 1).max()
        ratios["QR, less two digits"] = np.abs(off / truth).max() / (100 * max(by_qr, 2.0**-53))
    complaints = [f"{name}: {ratio:.3g} times the bound" for name, ratio in ratios.items() if not ratio <= 1]
    if left_out := int(np.isnan(errors).sum()):
        warned = job["errors"] != "classical" and any("left out" in text for text in result.warnings)
        complaints += ["a standard error is missing"] * (not warned)
    return Trial("converged", ratios, complaints + misprints(result, expected, frames, job), left_out)


def misprints(result, expected, frames, job):
    """The figures in the summary that have a wrong digit."""
    classical = job.get("errors", "classical") == "classical" and job.get("loss", "squared") == "squared"
    law = stats.t(sum(map(len, frames)) - len(expected.errors)) if classical else stats.norm
    lines = {line.split()[0]: line for line in result.summary().splitlines() if line}
    pairs = []
    terms = ["(intercept)", *result.coefficients]
    for term, value, error in zip(terms, expected.coefficients, expected.errors, strict=True):
        width, p_value = Decimal(error * law.isf(0.025)), 2 * law.sf(abs(float(value)) / error)
        pairs += zip(
            lines[term].split()[1:], [value, error, p_value, value - width, value + width], strict=False
        )
    for index, loss in enumerate(expected.site_losses if result.sites else ()):
        pairs.append((lines[f"site{index}"].split()[3], loss))
    quality = (lines.get("R²") or lines["deviance"]).replace(";", " ").replace(",", " ").split()
    figures = {
        "R²": 1 - expected.deviance / expected.null_deviance,
        "deviance": expected.deviance,
        "against": expected.null_deviance,
        "AIC": expected.aic,
        "dispersion": expected.dispersion,
    }
    pairs += [(quality[quality.index(name) + 1], value) for name, value in figures.items() if name in quality]
    return [f"printed {text} for {truth:.17g}" for text, truth in pairs if not is_right(text, truth)]


def is_right(text, truth):
    truth = Decimal(truth)
    if text.startswith("<"):
        return truth < Decimal(text[1:])
    centre, _, bound = text.partition("±")
    half = Decimal(bound) if bound else Decimal(5).scaleb(Decimal(centre).as_tuple().exponent - 1)
    return text == "?" or abs(Decimal(centre) - truth) <= half * Decimal("1.000000001")


def _by_qr(frames, job):
    rows = pd.concat(frames)
    roots = np.sqrt(rows["w"].to_numpy()) if "weights" in job else np.ones(len(rows))
    q, r = np.linalg.qr(np.column_stack([np.ones(len(rows)), rows.filter(like="x")]) * roots[:, None])
    return linalg.solve_triangular(r, q.T @ (roots * (rows["y"] - rows.get("o", 0)).to_numpy()))


def _nearly_dependent(frames):
    """Whether changing the cells in their last three digits could make the columns dependent."""
    columns = pd.concat(frames).filter(like="x").to_numpy()
    centred = (columns - columns.mean(axis=0)) / np.linalg.norm(columns, axis=0)
    return np.linalg.svd(centred, compute_uv=False)[-1] < 1e-12
