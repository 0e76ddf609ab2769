"""How many planted codes, overflows and wrong units bring a warning, and how many clean fleets do.

Each trial plants one fault in one column at one site of a public data set, and screens it as an open job
does and as a private one does. A fault is caught if a warning names both its site and its column.
It matters if it moves a coefficient of the pooled least-squares fit by more than 3 standard errors.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

import walkfit
from benchmarks.common import row, run_parts
from tests import public_sets
from tests.clean_columns import SHAPES
from tests.public_sets import PublicSet
from walkfit_coordinator.problems import suspects
from walkfit_core.maths.diagnostics.screening import Columns, compare, find_codes
from walkfit_core.maths.numerics import moments
from walkfit_core.wire.coordinator_pb2 import Suspicion
from walkfit_core.wire.protocol.suspicions import of_mismatches

#: Turns a site's clean values into faulty ones.
Fault = Callable[[Any, np.random.Generator], Any]

_CODES = (-200, -999, -9999, -99, -1, 999, 9999, 99999, 999.9, 255, 32767, -32768, 65535)
_SURVEY_CODES = (9, 99, -1, -9, -99)
_OVERFLOWS = (3.4e38, -3.4028235e38, 9.96921e36, 1.7e308, 4294967295, 2147483647, 1e20)
_TEMPERATURES = ("AT", "T", "TIT", "TAT")

#: One trial in this many is also run as a whole fit, which must come to the same verdict.
_FIT_EVERY = 100


def cells(values: tuple[float, ...], share: float) -> Fault:
    """Return a fault that writes one of `values` into a share of the rows, and into at least one."""

    def plant(column: Any, random: np.random.Generator) -> Any:
        rows = random.choice(len(column), max(round(share * len(column)), 1), replace=False)
        column[rows] = random.choice(values)
        return column

    return plant


def scaled(*factors: float) -> Fault:
    return lambda column, random: column * random.choice(factors)


#: By kind: which columns can have the fault, and how to plant it.
FAULTS: dict[str, tuple[str, Fault]] = {
    "code in one cell": ("any", cells(_CODES, 0)),
    "code in 5% of rows": ("any", cells(_CODES, 0.05)),
    "code in every row": ("any", cells(_CODES, 1)),
    "overflow": ("any", cells(_OVERFLOWS, 0)),
    "x1000 or /1000": ("measured", scaled(1000, 0.001)),
    "x100 or /100": ("measured", scaled(100, 0.01)),
    "x10 or /10": ("measured", scaled(10, 0.1)),
    "pounds, inches, feet": ("measured", scaled(2.20462, 1 / 2.54, 3.28084)),
    "Fahrenheit": ("temperature", lambda column, random: column * 1.8 + 32),
    "kelvins": ("temperature", lambda column, random: column + 273.15),
    "1/2 for 0/1": ("binary", lambda column, random: column + 1),
}

#: These are planted in a generated survey, and are no part of the total for the public sets.
SURVEY_FAULTS: dict[str, tuple[str, Fault]] = {"survey code in 3%": ("scale", cells(_SURVEY_CODES, 0.03))}


def survey(seed: int) -> PublicSet:
    """Four questions with answers from 1 to 5, some of them lopsided, at sites of 50 to 800 rows."""
    random, sites = np.random.default_rng(seed), {}
    for rows in (50, 100, 200, 400, 800):
        answers = pd.DataFrame({f"q{i}": SHAPES["scale from 1 to 5"](random, rows) for i in range(4)})
        sites[f"site-{rows:03}"] = answers.assign(y=answers.sum(axis=1) + random.normal(size=rows))
    return PublicSet(sites, "y")


def columns_of(data: PublicSet, sort: str) -> list[str]:
    whole = pd.concat(data.sites.values()).select_dtypes("number")
    binary = [name for name in whole if set(whole[name]) == {0, 1}]
    return {
        "any": list(whole),
        "measured": [name for name in whole if whole[name].nunique() > 10],
        "temperature": [name for name in whole if name in _TEMPERATURES],
        "binary": binary,
        "scale": [name for name in whole if set(whole[name]) == {1, 2, 3, 4, 5}],
    }[sort]


def screened(sites: Mapping[str, Any], column: str) -> list[list[str]]:
    """The warnings about one column in an open and in a private job, from the functions that a fit calls."""
    numbers = [np.asarray(rows[column], float) for rows in sites.values()]
    with np.errstate(all="ignore"):
        codes = [[Suspicion(column=column, kind=Suspicion.CODE)] * bool(find_codes(each)) for each in numbers]
        measured = [moments.measure(np.empty((len(each), 0)), each, with_factor=False) for each in numbers]
        fleet = moments.pool(measured)
        together = of_mismatches(measured, fleet, {0: column})
        # Asking every site in turn is slow, so one comparison first picks out those with something to say.
        figures = np.array(
            [[each.rows, each.weight, *each.means, *each.squares] for each in [fleet, *measured]]
        )
        picked = compare(Columns.of(*figures[1:].T[:, :, None]), Columns.of(*figures[0, :, None]), [column])
        alone = [
            of_mismatches([site], fleet, {0: column})[0] if found else []
            for site, found in zip(measured, picked[:, 0], strict=True)
        ]
    return [
        list(suspects.warnings({name: a + b for name, a, b in zip(sites, codes, found, strict=True)}))
        for found in (together, alone)
    ]


def fitted(sites: dict[str, pd.DataFrame], target: str, *, private: bool) -> list[str]:
    """The warnings of a whole fit in the simulator, or its error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return walkfit.fit(
                sites, target, on="simulator", private=private, algorithm="central-newton"
            ).warnings
    except walkfit.InputError as error:
        return str(error).split("Site")


def names_both(warned: list[str], site: str, column: str) -> bool:
    return any(site in text.partition(":")[0] and repr(column) in text for text in warned)


def least_squares(sites: dict[str, pd.DataFrame], target: str) -> tuple[Any, Any]:
    """The pooled coefficients, and their standard errors."""
    whole = pd.get_dummies(pd.concat(sites.values()), drop_first=True, dtype=float)
    y, x = whole.pop(target).to_numpy(), np.column_stack([np.ones(len(whole)), whole])
    with np.errstate(all="ignore"):
        scales = np.abs(x).max(axis=0)
        inverse = np.linalg.pinv(x / scales) / scales[:, None]
        coefficients = inverse @ y
        variance = ((y - x @ coefficients) ** 2).sum() / (len(y) - len(scales))
        return coefficients, np.sqrt(variance * (inverse**2).sum(axis=1))


def trials(
    sets: dict[str, PublicSet], faults: dict[str, tuple[str, Fault]], count: int, seed: int
) -> Iterator[tuple[str, bool, list[bool]]]:
    """For each trial: its kind of fault, whether that matters, and whether each kind of job caught it."""
    clean = {name: least_squares(data.sites, data.target) for name, data in sets.items()}
    for number, (kind, (sort, plant)) in enumerate(faults.items()):
        random = np.random.default_rng([seed, number])
        suited = [(name, columns) for name, data in sets.items() if (columns := columns_of(data, sort))]
        for trial in range(count):
            name, columns = suited[trial % len(suited)]
            data = sets[name]
            site, column = str(random.choice(list(data.sites))), str(random.choice(columns))
            values = plant(data.sites[site][column].to_numpy(float, copy=True), random)
            sites = data.sites | {site: data.sites[site].assign(**{column: values})}
            coefficients, errors = clean[name]
            matters = not (np.abs(least_squares(sites, data.target)[0] - coefficients) <= 3 * errors).all()
            caught = [names_both(warned, site, column) for warned in screened(sites, column)]
            for private in (False, True) if trial % _FIT_EVERY == number else ():
                if names_both(fitted(sites, data.target, private=private), site, column) != caught[private]:
                    sys.exit(f"A whole fit disagrees about {kind} in {column!r} at {site}.")
            yield kind, matters, caught


def planted(count: int = 100, seed: int = 0) -> None:
    results = defaultdict(list)
    for kind, matters, caught in trials(public_sets.without_codes(), FAULTS, count, seed):
        results[kind].append([matters, *caught])
    results["all"] = [each for kind in FAULTS for each in results[kind]]
    for kind, matters, caught in trials({"survey": survey(seed)}, SURVEY_FAULTS, count, seed):
        results[kind].append([matters, *caught])
    row("", "planted", "open", "private", "that matter", "open", "private")
    for kind, found in results.items():
        table = np.array(found)
        parts = (table, table[table[:, 0]])
        row(
            kind,
            *(cell for part in parts for cell in (len(part), *(f"{x:.0%}" for x in part[:, 1:].mean(0)))),
        )


def resplits(data: PublicSet, random: np.random.Generator, count: int) -> Iterator[dict[str, pd.DataFrame]]:
    """In turn: shuffled rows in equal parts, consecutive rows in equal parts, and some of the true sites."""
    whole = pd.concat(data.sites.values())
    for trial in range(count):
        parts = int(random.integers(3, 13))
        if trial % 3 == 2:
            names = random.permutation(list(data.sites))[:parts]
            yield {str(name): data.sites[name] for name in names}
        else:
            order = np.arange(len(whole)) if trial % 3 else random.permutation(len(whole))
            yield {f"part-{i:02}": whole.iloc[rows] for i, rows in enumerate(np.array_split(order, parts))}


def clean(count: int = 90, seed: int = 0) -> None:
    row("fleets with a warning", "as they are", "private", "re-splits", "open", "private")
    alarms = set()
    for name, data in public_sets.without_codes().items():
        fleets = [data.sites, *resplits(data, np.random.default_rng(seed), count)]
        columns = columns_of(data, "any")
        found = [[screened(sites, column) for column in columns] for sites in fleets]
        warned = np.array([[list(map(bool, jobs)) for jobs in fleet] for fleet in found]).any(axis=1)
        row(name, *warned[0].astype(int), count, *warned[1:].sum(axis=0))
        alarms |= {f"{name}: {text[:150]}" for fleet in found for jobs in fleet for text in jobs[0]}
    print(*sorted(alarms), sep="\n")


def generated(count: int = 200, seed: int = 0) -> None:
    """Clean columns of awkward shapes, at 2 to 12 sites of 20 to 2,000 rows."""
    row("columns with a warning", "columns", "open", "private")
    for name, draw in SHAPES.items():
        random, warned = np.random.default_rng(seed), np.zeros(2, int)
        for _ in range(count):
            sizes = (20 * 100 ** random.random(random.integers(2, 13))).astype(int)
            sites = {f"site-{i}": {"x": draw(random, size)} for i, size in enumerate(sizes)}
            warned += list(map(bool, screened(sites, "x")))
        row(name, count, *warned)


if __name__ == "__main__":
    if not public_sets.FOLDER.is_dir():
        sys.exit("The public data sets are absent; see docs/how-to/develop-walkfit.md.")
    run_parts(clean, generated, planted)
