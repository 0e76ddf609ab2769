"""Generated data for the demo and the tutorial: buildings whose meters differ in size, climate and use."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from walkfit_core import tables
from walkfit_core.errors import InputError

SITES = 8
TARGET = "energy_kwh"

#: A private job needs three sites, so with four it can spare one.
_SAMPLE_SITES = ("north", "south", "east", "west")
_NEW_ROWS = 3

_Columns = dict[str, NDArray[Any]]


def site(index: int) -> tables.Table:
    return tables.as_table(_readings(index))


def write_sample(folder: Path) -> dict[Path, int]:
    """Fill a new or empty folder with sites to fit and rows to predict. Return each file's count of rows.

    A folder that is not empty is refused, because `sites/*.csv` could then mix these files with real data.
    """
    files = {folder / "sites" / f"{name}.csv": _readings(index) for index, name in enumerate(_SAMPLE_SITES)}
    unseen = _readings(len(_SAMPLE_SITES))
    files[folder / "new.csv"] = {name: cells[:_NEW_ROWS] for name, cells in unseen.items() if name != TARGET}
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not an empty folder, so nothing was written; name a new one.")
        (folder / "sites").mkdir(parents=True)
        return {path: _write(path, columns) for path, columns in files.items()}
    except OSError as error:
        raise InputError(
            f"Cannot write the sample to {folder} ({error.strerror}); name another folder."
        ) from None


def _write(path: Path, columns: _Columns) -> int:
    texts = [
        [f"{cell:.1f}".removesuffix(".0") for cell in cells] if cells.dtype.kind == "f" else cells.tolist()
        for cells in columns.values()
    ]
    with path.open("x", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([list(columns), *zip(*texts, strict=True)])
    return len(texts[0])


def _readings(index: int) -> _Columns:
    """Generate one building's columns.

    energy = 120 − 3.5·outside + 0.8·occupants + 0.05·sunlight − 25 at weekends, plus noise.
    """
    random = np.random.default_rng(index)
    rows = int(random.integers(200, 1000))
    outside = random.normal(random.uniform(0, 15), 5, rows)
    weekend = random.random(rows) < 2 / 7
    occupants = random.poisson(random.uniform(20, 120) * np.where(weekend, 0.2, 1)).astype(float)
    sunlight = random.gamma(4, 40, rows) + 6 * outside.clip(0)
    energy = (
        120 - 3.5 * outside + 0.8 * occupants + 0.05 * sunlight - 25 * weekend + random.normal(0, 8, rows)
    )
    day = np.where(weekend, "weekend", "weekday")
    return {
        "outside_c": outside,
        "occupants": occupants,
        "sunlight_wm2": sunlight,
        "day": day,
        TARGET: energy,
    }
