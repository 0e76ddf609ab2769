"""A fitted model: its file, and its predictions for new rows."""

import csv
import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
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
    Roles,
    Table,
    as_table,
    linear_predictor,
    read_table,
    read_with_cells,
)
from walkfit_core.tables.spelling import tidy

FORMAT = "walkfit-model"

#: Version 2 adds weights, offset and exposure. A model that has none is written as 1, for older readers.
VERSION = 2
_ROLES = tuple(role.name for role in fields(Roles))

_NUMBER = re.compile(r"[+-]([\d.,]+(e[+-]?\d+)?%?|inf|infinity|nan)", re.IGNORECASE)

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
    #: In a model that a device was given: how many complete rows of each member it covers, or None for
    #: each after a private job.
    sites: Mapping[str, int | None] = field(default_factory=dict)

    def predict(self, data: Any, options: ReadOptions = ReadOptions()) -> NDArray[np.float64]:  # noqa: B008
        """The expected target for each row of a file, DataFrame, mapping of arrays or 2-D array.

        For logistic loss that is the probability of the positive class. The rows need the model's offset and
        exposure, but not its weights. It is NaN where one of those or a feature is missing.
        """
        table = read_table(Path(data), options) if isinstance(data, str | os.PathLike) else as_table(data)
        if isinstance(data, np.ndarray | list):
            self._check_width(table)
        slopes = np.array([self.coefficients[term] for term in self.layout.terms], np.float64)
        if not (math.isfinite(self.intercept) and np.isfinite(slopes).all()):
            raise InputError(f"The fit ended as {self.status!r} with no usable coefficients; fit it again.")
        eta = self.intercept + linear_predictor(table, self.layout, slopes)
        known = ~np.isnan(eta)
        eta[known] = losses.find(self.loss).mean(eta[known])
        return eta

    def _check_width(self, table: Table) -> None:
        """An array's columns are known only by position, so one too many may have shifted the others."""
        names = {*(feature.name for feature in self.layout.features), *self.layout.roles.values()}
        by_position = tuple(f"x{position}" for position in range(len(table.names)))
        if (
            table.names == by_position
            and 0 < len(names) < len(by_position)
            and names == set(by_position[: len(names)])
        ):
            raise InputError(
                f"The array has {len(by_position)} columns and the model {len(names)} features; "
                "pass only the features, in the order of the fit."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        try:
            write_atomically(Path(path), self.dump())
        except OSError as error:
            raise InputError(f"{path} cannot be written ({error.strerror}); choose another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            return cls.parse(Path(path).read_bytes(), str(path))
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None

    def dump(self, notes: Mapping[str, int] | None = None) -> str:
        """The text of its file, with any further keys in `notes`."""
        layout = asdict(self.layout)
        roles = {role: layout.pop(role) for role in _ROLES}
        document = {
            "format": FORMAT,
            "version": VERSION if self.layout.roles else 1,
            "loss": self.loss,
            "status": self.status,
            "rows": int(self.rows),
            "l1": float(self.l1),
            "l2": float(self.l2),
            "intercept": _to_json(self.intercept),
            "coefficients": {term: _to_json(value) for term, value in self.coefficients.items()},
            "standard_errors": {term: _to_json(value) for term, value in self.standard_errors.items()},
            "layout": layout | roles if self.layout.roles else layout,
        }
        document |= {"sites": dict(self.sites)} if self.sites else {}
        return json.dumps({**document, **(notes or {})}, indent=2, ensure_ascii=False) + "\n"

    @classmethod
    def parse(cls, content: bytes, name: str = "The text") -> Self:
        """The inverse of `dump`. An error calls the content by `name`."""
        document = _document(content, name)
        try:
            model = cls(
                layout=_layout(_field(document, "layout", dict), document["version"]),
                loss=_field(document, "loss", str),
                intercept=_number(document, "intercept"),
                coefficients=_numbers(document, "coefficients"),
                standard_errors=_numbers(document, "standard_errors"),
                status=_field(document, "status", str),
                rows=_field(document, "rows", int),
                l1=_number(document, "l1"),
                l2=_number(document, "l2"),
                sites=_counts(document, "sites") if "sites" in document else {},
            )
            if sorted(model.coefficients) != sorted(model.layout.terms):
                raise ValueError("its coefficients do not match its features")
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name} is damaged, as {error}; copy it again, or fit again.") from None
        return model


def write_predictions(model: Model, path: Path, options: ReadOptions, out: TextIO) -> None:
    """Write the file's rows as standard CSV, with a last column `prediction`. An error writes nothing."""
    with read_with_cells(path, options) as (table, rows):
        predictions = model.predict(table)
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow([*map(_inert, next(rows)), "prediction"])
        for cells, prediction in zip(rows, predictions.tolist(), strict=True):
            writer.writerow([*map(_inert, cells), "" if math.isnan(prediction) else repr(prediction)])


def _inert(cell: str) -> str:
    """The cell, with an apostrophe before text that a spreadsheet would take for a formula."""
    # The csv module may leave a bare CR unquoted, and what follows would then begin a row.
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")
    word = tidy(cell)
    if word.startswith(("=", "+", "-", "@")) and word.strip("+-") and not _NUMBER.fullmatch(word):
        return f"'{cell}"
    return cell


def _to_json(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def _document(content: bytes, name: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100]:
            raise InputError(
                f"{name} is damaged, as it is not valid JSON; copy it again, or fit again."
            ) from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is not a walkfit model; name a file that `walkfit fit --out` wrote.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{name} is damaged, as it has no version; copy it again, or fit again.")
    if version > VERSION:
        raise InputError(
            f"{name} has model format {version} and this walkfit reads {VERSION}; upgrade walkfit."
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


def _counts(document: dict[str, Any], key: str) -> dict[str, int | None]:
    counts = _field(document, key, dict)
    return {name: None if counts[name] is None else _field(counts, name, int) for name in counts}


def _layout(document: dict[str, Any], version: int) -> Layout:
    features = []
    for entry in _field(document, "features", list):
        levels = tuple(_field(entry, "levels", list))
        if not all(isinstance(level, str) for level in levels):
            raise ValueError("a level is not text")
        features.append(Feature(_field(entry, "name", str), levels, _field(entry, "all_levels", bool)))
    target, positive, negative = (_field(document, key, str) for key in ("target", "positive", "negative"))
    roles = {role: _field(document, role, str) for role in _ROLES} if version > 1 else {}
    return Layout(target, tuple(features), positive, negative, **roles)
