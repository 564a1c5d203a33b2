"""Standardise features and code labels from each node's summary, so that rows need never meet."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...optim.vectors import Array
from ...protocol.control import Note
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


def summarise(table: Table, kind: str) -> Note:
    words = table.y is not None and table.y.dtype.kind != "f"
    has_classes = kind in ("logistic", "multinomial") or (words and kind == "custom")
    if max(table.X.max(), -table.X.min()) > _LARGEST:
        row, column = np.unravel_index(np.abs(table.X).argmax(), table.X.shape)
        raise InputError(f"{table.place(int(row), table.columns[column])} is too large; rescale it")
    return {
        "source": table.source,
        "columns": table.columns,
        "sparse": table.sparse,
        "rows": len(table.X),
        "mean": table.X.mean(axis=0),
        "variance": table.X.var(axis=0),
        "classes": np.unique(table.y).tolist() if has_classes and table.y is not None else [],
    }


@dataclass(frozen=True)
class Scaling:
    """How every node turns its table into the X and y of its objective. Plain data."""

    kind: str
    columns: list[str]
    rows: int
    mean: Array
    scale: Array  # infinite for a constant column, which thus becomes zeros
    intercept: bool
    classes: list[Any]

    @classmethod
    def merge(
        cls, summaries: list[Note], kind: str, standardize: bool, intercept: bool
    ) -> "Scaling":
        columns = list(summaries[0]["columns"])
        if all(summary["sparse"] for summary in summaries):
            columns = sorted({name for s in summaries for name in s["columns"]}, key=int)
        for summary in summaries:
            if not summary["sparse"] and (odd := set(summary["columns"]) ^ set(columns)):
                raise InputError(
                    f"{summary['source']} and {summaries[0]['source']} differ in their columns: "
                    + listing(sorted(odd))
                )
        sizes = np.array([summary["rows"] for summary in summaries])
        means, variances = (
            np.array([_arrange(s[key][None], s["columns"], columns)[0] for s in summaries])
            for key in ("mean", "variance")
        )
        mean = sizes @ means / sizes.sum()
        scale = np.sqrt(sizes @ (variances + (means - mean) ** 2) / sizes.sum())
        # Summing a constant leaves round-off, which must not be blown up into a feature.
        scale[scale <= 4e-16 * np.abs(mean) * max(16, sizes.max() / 4)] = np.inf
        if kind == "average" or not standardize:
            mean, scale = np.zeros(len(columns)), np.ones(len(columns))
        found = {label for summary in summaries for label in summary["classes"]}
        if len({type(label) for label in found}) > 1:
            raise InputError(f"some files have numbers as labels and some words: {listing(found)}")
        classes = sorted(found)
        if kind in ("logistic", "multinomial") and not 2 <= len(classes) <= (
            2 if kind == "logistic" else MAX_CLASSES
        ):
            raise InputError(
                f"{kind} needs {'two' if kind == 'logistic' else f'2 to {MAX_CLASSES}'} classes, "
                f"but the labels are {listing(map(_label, classes))}"
            )
        return cls(
            kind, columns, int(sizes.sum()), mean, scale, intercept and kind != "average", classes
        )

    @property
    def width(self) -> int:
        return len(self.columns) + self.intercept

    @property
    def dim(self) -> int:
        return self.width * (len(self.classes) if self.kind == "multinomial" else 1)

    def apply(self, table: Table) -> tuple[Array, Array | None]:
        features = np.ones((len(table.X), self.width))
        scaled = features[:, : len(self.columns)]
        np.subtract(_arrange(table.X, table.columns, self.columns), self.mean, out=scaled)
        scaled /= self.scale
        if table.y is None or self.kind == "average":
            return features, None
        if not self.classes:
            return features, table.y
        codes = np.searchsorted(np.array(self.classes), table.y)
        if self.kind == "multinomial":
            return features, np.eye(len(self.classes))[codes]
        return features, 2.0 * codes - 1 if len(self.classes) == 2 else codes.astype(float)

    def coefficients(self, x: Array) -> dict[str, Any] | None:
        """x by column name, in the data's own units."""
        if len(x) != self.dim:
            return None
        weights = x.reshape(self.width, -1)
        slopes = weights[: len(self.columns)] / self.scale[:, None]
        named = dict(zip(self.columns, slopes, strict=True))
        if self.intercept or self.mean.any():
            name = "intercept"
            while name in named:
                name = f"({name})"
            named[name] = weights[-1] * self.intercept - self.mean @ slopes
        if self.kind != "multinomial":
            return {name: float(row[0]) for name, row in named.items()}
        labels = list(map(_label, self.classes))
        return {name: dict(zip(labels, row.tolist(), strict=True)) for name, row in named.items()}


def _arrange(values: Array, names: list[str], order: list[str]) -> Array:
    """The columns in the given order, with zeros for those that are absent."""
    if list(names) == list(order):
        return values
    place = {name: k for k, name in enumerate(order)}
    arranged = np.zeros((len(values), len(order)))
    arranged[:, [place[name] for name in names]] = values
    return arranged
