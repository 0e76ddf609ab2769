"""A fitted model: its file, and its predictions for new rows."""

import csv
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self, TextIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.maths import losses
from walkfit_core.tables import (
    Feature,
    Layout,
    ReadOptions,
    Table,
    as_table,
    linear_predictor,
    read_table,
    read_with_cells,
)

FORMAT = "walkfit-model"
VERSION = 1

_T = TypeVar("_T")


@dataclass(frozen=True)
class Model:
    layout: Layout
    loss: str
    intercept: float
    #: One for each of the layout's terms, in the columns' own units.
    coefficients: Mapping[str, float]
    #: Empty for a penalised fit.
    standard_errors: Mapping[str, float]
    status: str
    rows: int
    l1: float = 0
    l2: float = 0

    def predict(self, data: Any, options: ReadOptions = ReadOptions()) -> NDArray[np.float64]:  # noqa: B008
        """The expected target for each row of a file, DataFrame, mapping of arrays or 2-D array.

        For logistic loss that is the probability of the positive class. It is NaN where a feature is missing.
        """
        table = read_table(Path(data), options) if isinstance(data, str | os.PathLike) else as_table(data)
        if isinstance(data, np.ndarray | list):
            self._check_width(table)
        weights = np.array([self.coefficients[term] for term in self.layout.terms], np.float64)
        if not (math.isfinite(self.intercept) and np.isfinite(weights).all()):
            raise InputError(f"The fit ended as {self.status!r} with no usable coefficients; fit it again.")
        eta = self.intercept + linear_predictor(table, self.layout, weights)
        known = ~np.isnan(eta)
        eta[known] = losses.find(self.loss).mean(eta[known])
        return eta

    def _check_width(self, table: Table) -> None:
        """An array's columns are known only by position, so one too many may have shifted the others."""
        names = tuple(feature.name for feature in self.layout.features)
        by_position = tuple(f"x{position}" for position in range(len(table.names)))
        if (
            table.names == by_position
            and 0 < len(names) < len(by_position)
            and names == by_position[: len(names)]
        ):
            raise InputError(
                f"The array has {len(by_position)} columns and the model {len(names)} features; "
                "pass only the features, in the order of the fit."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        document = {
            "format": FORMAT,
            "version": VERSION,
            "loss": self.loss,
            "status": self.status,
            "rows": int(self.rows),
            "l1": float(self.l1),
            "l2": float(self.l2),
            "intercept": _to_json(self.intercept),
            "coefficients": {term: _to_json(value) for term, value in self.coefficients.items()},
            "standard_errors": {term: _to_json(value) for term, value in self.standard_errors.items()},
            "layout": {
                key: value
                for key, value in asdict(self.layout).items()
                if value or key not in ("weights", "offset", "exposure")
            },
        }
        try:
            write_atomically(Path(path), json.dumps(document, indent=2, ensure_ascii=False) + "\n")
        except OSError as error:
            raise InputError(f"{path} cannot be written ({error.strerror}); choose another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        document = _read_document(Path(path))
        try:
            model = cls(
                layout=_layout(_field(document, "layout", dict)),
                loss=_field(document, "loss", str),
                intercept=_number(document, "intercept"),
                coefficients=_numbers(document, "coefficients"),
                standard_errors=_numbers(document, "standard_errors"),
                status=_field(document, "status", str),
                rows=_field(document, "rows", int),
                l1=_number(document, "l1"),
                l2=_number(document, "l2"),
            )
            if sorted(model.coefficients) != sorted(model.layout.terms):
                raise ValueError("its coefficients do not match its features")
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path} is damaged, as {error}; copy it again, or fit again.") from None
        return model


def write_predictions(model: Model, path: Path, options: ReadOptions, out: TextIO) -> None:
    """Write the file's rows as standard CSV, with a last column `prediction`. An error writes nothing."""
    with read_with_cells(path, options) as (table, rows):
        predictions = model.predict(table)
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow([*next(rows), "prediction"])
        for cells, prediction in zip(rows, predictions.tolist(), strict=True):
            writer.writerow([*cells, "" if math.isnan(prediction) else repr(prediction)])


def _to_json(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def _read_document(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100]:
            raise InputError(
                f"{path} is damaged, as it is not valid JSON; copy it again, or fit again."
            ) from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a walkfit model; name a file that `walkfit fit --out` wrote.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged, as it has no version; copy it again, or fit again.")
    if version > VERSION:
        raise InputError(
            f"{path} has model format {version} and this walkfit reads {VERSION}; upgrade walkfit."
        )
    return document


def _field(document: object, key: str, kind: type[_T]) -> _T:
    value = document.get(key) if isinstance(document, dict) else None
    if type(value) is not kind:
        raise ValueError(f"{key!r} is absent or of the wrong type")
    return value


def _number(document: dict[str, Any], key: str) -> float:
    value = document.get(key, "")
    if value is None:
        return math.nan
    if type(value) not in (int, float):
        raise ValueError(f"{key!r} is not a number")
    return float(value)


def _numbers(document: dict[str, Any], key: str) -> dict[str, float]:
    values = _field(document, key, dict)
    return {term: _number(values, term) for term in values}


def _layout(document: dict[str, Any]) -> Layout:
    features = []
    for entry in _field(document, "features", list):
        levels = tuple(_field(entry, "levels", list))
        if not all(isinstance(level, str) for level in levels):
            raise ValueError("a level is not text")
        features.append(Feature(_field(entry, "name", str), levels, _field(entry, "all_levels", bool)))
    target, positive, negative = (_field(document, key, str) for key in ("target", "positive", "negative"))
    return Layout(target, tuple(features), positive, negative)
