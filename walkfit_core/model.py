"""A fitted model: its file, and its predictions for new rows."""

import csv
import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TextIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.maths.models import losses, multinomial, objective
from walkfit_core.tables import (
    INTERCEPT,
    Feature,
    Layout,
    MissingCode,
    ReadOptions,
    Selection,
    Table,
    as_table,
    class_term,
    linear_predictor,
    read_table,
    read_with_cells,
    without_codes,
)
from walkfit_core.tables.layout import Block, Spline
from walkfit_core.tables.pipeline import for_prediction
from walkfit_core.tables.spelling import label_key, tidy

FORMAT = "walkfit-model"

#: Version 2 adds weights, offset and exposure, 3 adds classes and the minimum of an objective, and 4 adds the
#: codes for missing values, the later families and grouped data. A model is written in the first version that
#: can hold it, for older readers.
VERSION = 4
_VERSION_2_ROLES = ("weights", "offset", "exposure")

#: The fields of a layout that a file has only if they are set, each with its type.
_IF_SET: dict[str, type] = {"trials": str, "proportions": bool}

#: The options of a job that a model keeps as text, each only if it was given.
EXPRESSIONS = ("formula", "where", "time", "last")

_NUMBER = re.compile(r"[+-]([\d.,]+(e[+-]?\d+)?%?|inf|infinity|nan)", re.IGNORECASE)

_T = TypeVar("_T")


@dataclass(frozen=True)
class Model:
    """A fitted model, which predicts from raw rows and can be saved as a file."""

    layout: Layout
    loss: str
    intercept: float
    #: One for each of the layout's terms, in the columns' own units. With classes there is one for each
    #: `class_term`, intercepts included, but none for a reference class. A minimum has one for each unknown.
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
    #: The codes that stand for a missing value, as in --missing. `predict` applies them.
    missing: tuple[str, ...] = ()
    #: Whether `loss` is a built-in family that the first two releases lack, and not a user's of that name.
    later_family: bool = False
    #: As in --formula. `predict` works out its factors from raw rows.
    formula: str = ""
    #: As in --where, --time and --last. They say which rows were fitted, and `predict` drops none for them.
    where: str = ""
    time: str = ""
    last: str = ""

    @classmethod
    def of_minimum(cls, x: Sequence[float], status: str, sites: Iterable[str] = ()) -> Self:
        """Where the sum of the sites' own objectives is least. It has no columns and no rows."""
        unknowns = dict(zip(objective.names(len(x)), x, strict=True))
        return cls(Layout("", ()), losses.OBJECTIVE, 0.0, unknowns, {}, status, 0, sites=dict.fromkeys(sites))

    @property
    def x(self) -> NDArray[np.float64]:
        """The unknowns of an objective, or else the `coefficients`, as an array."""
        return np.array(list(self.coefficients.values()), np.float64)

    @property
    def expressions(self) -> dict[str, str]:
        """By name, those of its formula, filter and window that it has."""
        return {name: text for name in EXPRESSIONS if (text := getattr(self, name))}

    @property
    def classes(self) -> tuple[str, ...]:
        """Those of multinomial loss, in the order of the columns that `predict` gives."""
        return self.layout.classes

    def predict(self, data: Any, options: ReadOptions = ReadOptions()) -> NDArray[np.float64]:  # noqa: B008
        """The expected target for each row of a file, DataFrame, mapping of arrays or 2-D array.

        For logistic loss that is the probability of the positive class or of success in one trial, and for
        multinomial loss a row with that of each class. The rows need the model's offset and exposure, but not
        its weights or trials. It is NaN where one of those or a feature is missing.
        """
        if self.loss == losses.OBJECTIVE:
            raise InputError("The model is the minimum of an objective, and predicts nothing; read its `x`.")
        table = read_table(Path(data), options) if isinstance(data, str | os.PathLike) else as_table(data)
        if isinstance(data, np.ndarray | list):
            self._check_width(table)
        table = without_codes(table, self.missing)
        if self.formula or self.where:
            table = for_prediction(
                table, self.layout, Selection("").with_expressions(self.formula, self.where)
            )
        if not (math.isfinite(self.intercept) and np.isfinite(self.x).all()):
            raise InputError(f"The fit ended as {self.status!r} with no usable coefficients; fit it again.")
        if self.classes:
            return multinomial.probabilities(np.column_stack([self._eta(table, c) for c in self.classes]))
        slopes = np.array([self.coefficients[term] for term in self.layout.terms], np.float64)
        eta = self.intercept + linear_predictor(table, self.layout, slopes)
        known = ~np.isnan(eta)
        eta[known] = losses.find(self.loss, later=self.later_family).mean(eta[known])
        return eta

    def classify(self, data: Any, options: ReadOptions = ReadOptions()) -> list[str | None]:  # noqa: B008
        """The likeliest class of each row under multinomial loss, or None where a feature is missing."""
        if not self.classes:
            raise InputError(f"A model with {self.loss} loss has no list of classes; use `predict`.")
        return _likeliest(self.classes, self.predict(data, options))

    def _eta(self, table: Table, label: str) -> NDArray[np.float64]:
        own = [
            self.coefficients.get(class_term(label, term), 0.0) for term in (INTERCEPT, *self.layout.terms)
        ]
        return own[0] + linear_predictor(table, self.layout, np.array(own[1:]))

    def _has_its_terms(self) -> bool:
        terms, classes = self.layout.terms, self.classes
        if not classes:
            return sorted(self.coefficients) == sorted(terms) and self.loss != losses.MULTINOMIAL
        return any(
            self.coefficients.keys() == {class_term(label, term) for label in labels for term in each}
            for labels in (classes, classes[1:])
            for each in (terms, (INTERCEPT, *terms))
        )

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

    def dump(self, notes: Mapping[str, object] | None = None) -> str:
        """The text of its file, with any further keys in `notes`."""
        minimum = self.loss == losses.OBJECTIVE
        # An older reader would take the codes 042 and 0042 for one level.
        has_codes = any(len(set(map(label_key, f.levels))) < len(f.levels) for f in self.layout.features)
        needs_4 = self.missing or self.expressions or has_codes or self.later_family or self.layout.grouped
        version = 4 if needs_4 else 3 if minimum or self.classes else 2 if self.layout.roles else 1
        document: dict[str, Any] = {
            "format": FORMAT,
            "version": version,
            "loss": self.loss,
            "status": self.status,
        }
        document |= {"later_family": True} if self.later_family else {}
        document |= self.expressions
        document |= {"x": list(map(_to_json, self.x))} if minimum else self._fitted(version)
        document |= {"sites": dict(self.sites)} if self.sites else {}
        return json.dumps({**document, **(notes or {})}, indent=2, ensure_ascii=False) + "\n"

    def _fitted(self, version: int) -> dict[str, Any]:
        layout = {
            key: value
            for key, value in asdict(self.layout).items()
            if value or key not in (*_IF_SET, "blocks")
        }
        for feature in layout["features"]:
            if feature["spline"] is None:
                del feature["spline"]
        roles, classes = (
            {role: layout.pop(role) for role in _VERSION_2_ROLES},
            {"classes": layout.pop("classes")},
        )
        return {
            "rows": int(self.rows),
            "l1": float(self.l1),
            "l2": float(self.l2),
            "intercept": _to_json(self.intercept),
            "coefficients": {term: _to_json(value) for term, value in self.coefficients.items()},
            "standard_errors": {term: _to_json(value) for term, value in self.standard_errors.items()},
            "layout": layout | (roles if version > 1 else {}) | (classes if version > 2 else {}),
        } | ({"missing": self.missing} if version > 3 else {})

    @classmethod
    def parse(cls, content: bytes, name: str = "The text") -> Self:
        """The inverse of `dump`. An error calls the content by `name`."""
        document = _document(content, name)
        try:
            sites = _counts(document, "sites") if "sites" in document else {}
            if document.get("loss") == losses.OBJECTIVE:
                x = [_number({"x": value}, "x") for value in _field(document, "x", list)]
                return cls.of_minimum(x, _field(document, "status", str), sites)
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
                sites=sites,
                missing=_codes(document) if document["version"] > 3 else (),
                later_family="later_family" in document and _field(document, "later_family", bool),
            )
            model = replace(model, **_expressions(document, model.layout))
            if not model._has_its_terms():
                raise ValueError("its coefficients do not match its features")
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name} is damaged, as {error}; copy it again, or fit again.") from None
        return model


def digest_of(model: Model) -> str:
    """Return a hash of the model. It leaves out `sites`, which can differ between the members' copies."""
    return hashlib.sha256(replace(model, sites={}).dump().encode()).hexdigest()[:16]


def write_predictions(model: Model, path: Path, options: ReadOptions, out: TextIO) -> None:
    """Write the file's rows as standard CSV, with a last column `prediction`. An error writes nothing.

    With classes that is the likeliest, and a column with the probability of each follows it.
    """
    with read_with_cells(path, options) as (table, rows):
        predictions = model.predict(table)
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow([*map(_inert, next(rows)), "prediction", *(f"P({c})" for c in model.classes)])
        labels = _likeliest(model.classes, predictions) if model.classes else None
        for index, cells in enumerate(rows):
            label = [_inert(labels[index] or "")] if labels else []
            numbers = ["" if math.isnan(p) else repr(p) for p in np.ravel(predictions[index]).tolist()]
            writer.writerow([*map(_inert, cells), *label, *numbers])


def _likeliest(classes: Sequence[str], probabilities: NDArray[np.float64]) -> list[str | None]:
    places, missing = probabilities.argmax(axis=1).tolist(), np.isnan(probabilities[:, 0]).tolist()
    return [None if unknown else classes[place] for place, unknown in zip(places, missing, strict=True)]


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
        levels = _labels(entry, "levels")
        spline = _spline(_field(entry, "spline", dict)) if "spline" in entry else None
        features.append(
            Feature(_field(entry, "name", str), levels, _field(entry, "all_levels", bool), spline)
        )
    blocks = tuple(
        Block(_list(entry, "factors", int), _list(entry, "all_levels", bool))
        for entry in (_field(document, "blocks", list) if "blocks" in document else ())
    )
    target, positive, negative = (_field(document, key, str) for key in ("target", "positive", "negative"))
    roles = {role: _field(document, role, str) for role in _VERSION_2_ROLES} if version > 1 else {}
    classes = _labels(document, "classes") if version > 2 else ()
    others: dict[str, Any] = roles | {
        key: _field(document, key, kind) for key, kind in _IF_SET.items() if key in document
    }
    return Layout(target, tuple(features), positive, negative, classes, blocks=blocks, **others)


def _spline(document: dict[str, Any]) -> Spline:
    knots = (_number({"knots": knot}, "knots") for knot in _field(document, "knots", list))
    return Spline(_field(document, "degree", int), tuple(knots))


def _list(document: object, key: str, kind: type[_T]) -> tuple[_T, ...]:
    return tuple(_field({key: item}, key, kind) for item in _field(document, key, list))


def _expressions(document: dict[str, Any], layout: Layout) -> dict[str, Any]:
    texts: dict[str, Any] = {key: _field(document, key, str) for key in EXPRESSIONS if key in document}
    try:
        formula = Selection("").with_expressions(**texts).formula
        if bool(layout.factors and formula) == bool(layout.blocks):
            return texts
    except InputError:
        pass
    raise ValueError("its formula, its filter or its terms cannot be read")


def _codes(document: dict[str, Any]) -> tuple[str, ...]:
    codes = tuple(_field(document, "missing", list))
    try:
        for code in codes:
            MissingCode.parse(code)
    except (InputError, AttributeError):
        raise ValueError("a code for a missing value cannot be read") from None
    return codes


def _labels(document: object, key: str) -> tuple[str, ...]:
    labels = tuple(_field(document, key, list))
    if not all(isinstance(label, str) for label in labels):
        raise ValueError("a level is not text")
    return labels
