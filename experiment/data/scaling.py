"""Standardise features and code labels from each node's summary, so that rows need never meet."""

from typing import Any

import numpy as np

from ...optim.vectors import Array
from ...protocol.tables import Scaling, Summary
from ..delimited import is_text
from ..errors import InputError, listing
from .table import Table

MAX_CLASSES = 100
_LARGEST = 1e100


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def check_labels(table: Table, kind: str) -> None:
    """Refuse labels that the problem cannot take, naming the first such row."""
    if table.y is None or kind not in ("ridge", "logistic", "multinomial"):
        return
    if kind == "ridge":
        if table.y.dtype.kind != "f":
            row = next((k for k, word in enumerate(table.y.tolist()) if is_text(word)), 0)
            raise InputError(
                f"{table.place(row, table.target)}: {str(table.y[row])!r} is not a number; "
                "for classes use --problem logistic or multinomial"
            )
        return
    classes, first, counts = np.unique(table.y, return_index=True, return_counts=True)
    most = 2 if kind == "logistic" else MAX_CLASSES
    if len(classes) > most:
        extra = np.argsort(-counts, kind="stable")[most]
        way = "--problem multinomial" if len(classes) <= MAX_CLASSES else "--problem ridge"
        which = "a third class" if most == 2 else f"past the limit of {most} classes"
        raise InputError(
            f"{table.place(first[extra], table.target)}: {_label(classes[extra].item())!r} is "
            f"{which} (the column has {listing(map(_label, classes.tolist()), 5)}); "
            f"correct it, or use {way}"
        )


def summarise(table: Table, kind: str) -> Summary:
    words = table.y is not None and table.y.dtype.kind != "f"
    has_classes = kind in ("logistic", "multinomial") or (words and kind == "custom")
    if max(table.X.max(), -table.X.min()) > _LARGEST:
        row, column = np.unravel_index(np.abs(table.X).argmax(), table.X.shape)
        raise InputError(f"{table.place(int(row), table.columns[column])} is too large; rescale it")
    classes = np.unique(table.y).tolist() if has_classes and table.y is not None else []
    moments = table.X.mean(axis=0), table.X.var(axis=0)
    return Summary(table.source, table.columns, table.ragged, len(table.X), *moments, classes)


def merge(summaries: list[Summary], kind: str, standardize: bool, intercept: bool) -> Scaling:
    columns = _all_columns(summaries)
    mean, scale = np.zeros(len(columns)), np.ones(len(columns))
    if standardize and kind != "average":
        mean, scale = _moments(summaries, columns)
    rows, classes = sum(summary.rows for summary in summaries), _all_classes(summaries, kind)
    return Scaling(kind, columns, rows, mean, scale, intercept and kind != "average", classes)


def _all_columns(summaries: list[Summary]) -> list[str]:
    columns = summaries[0].columns
    if all(summary.ragged for summary in summaries):
        columns = sorted({name for s in summaries for name in s.columns}, key=int)
    for summary in summaries:
        if not summary.ragged and (odd := set(summary.columns) ^ set(columns)):
            raise InputError(
                f"{summary.source} and {summaries[0].source} differ in their columns: "
                + listing(sorted(odd))
            )
    return columns


def _moments(summaries: list[Summary], columns: list[str]) -> tuple[Array, Array]:
    sizes = np.array([summary.rows for summary in summaries])
    means = np.array([_arrange(s.mean[None], s.columns, columns)[0] for s in summaries])
    variances = np.array([_arrange(s.variance[None], s.columns, columns)[0] for s in summaries])
    mean = sizes @ means / sizes.sum()
    scale = np.sqrt(sizes @ (variances + (means - mean) ** 2) / sizes.sum())
    # Summing a constant leaves round-off, which must not be blown up into a feature.
    scale[scale <= 4e-16 * np.abs(mean) * max(16, sizes.max() / 4)] = np.inf
    return mean, scale


def _all_classes(summaries: list[Summary], kind: str) -> list[float | str]:
    found = {label for summary in summaries for label in summary.classes}
    if len({type(label) for label in found}) > 1:
        raise InputError(f"some files have numbers as labels and some words: {listing(found)}")
    classes = sorted(found)
    most = 2 if kind == "logistic" else MAX_CLASSES
    if kind in ("logistic", "multinomial") and not 2 <= len(classes) <= most:
        raise InputError(
            f"{kind} needs {'two' if kind == 'logistic' else f'2 to {MAX_CLASSES}'} classes, "
            f"but the labels are {listing(map(_label, classes))}"
        )
    return classes


def scaled(table: Table, scaling: Scaling) -> tuple[Array, Array | None]:
    """The X and y of an objective."""
    features = np.ones((len(table.X), scaling.width))
    own = features[:, : len(scaling.columns)]
    np.subtract(_arrange(table.X, table.columns, scaling.columns), scaling.mean, out=own)
    own /= scaling.scale
    if table.y is None or scaling.problem == "average":
        return features, None
    if not scaling.classes:
        return features, table.y
    codes = np.searchsorted(np.array(scaling.classes), table.y)
    if scaling.problem == "multinomial":
        return features, np.eye(len(scaling.classes))[codes]
    return features, 2.0 * codes - 1 if len(scaling.classes) == 2 else codes.astype(float)


def coefficients(x: Array, scaling: Scaling) -> dict[str, Any] | None:
    """x by column name, in the data's own units."""
    if len(x) != scaling.dim:
        return None
    weights = x.reshape(scaling.width, -1)
    slopes = weights[: len(scaling.columns)] / scaling.scale[:, None]
    named = dict(zip(scaling.columns, slopes, strict=True))
    if scaling.intercept or scaling.mean.any():
        name = "intercept"
        while name in named:
            name = f"({name})"
        named[name] = weights[-1] * scaling.intercept - scaling.mean @ slopes
    if scaling.problem != "multinomial":
        return {name: float(row[0]) for name, row in named.items()}
    labels = list(map(_label, scaling.classes))
    return {name: dict(zip(labels, row.tolist(), strict=True)) for name, row in named.items()}


def _arrange(values: Array, names: list[str], order: list[str]) -> Array:
    """The columns in the given order, with zeros for those that are absent."""
    if list(names) == list(order):
        return values
    place = {name: k for k, name in enumerate(order)}
    arranged = np.zeros((len(values), len(order)))
    arranged[:, [place[name] for name in names]] = values
    return arranged
