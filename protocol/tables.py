"""What is said about tables, so that workers can read their own under `--local-data`."""

from ..optim.vectors import Array
from .codec import Note


class Reading(Note, frozen=True):
    """How to read a table."""

    labels: str  # required, optional (as named, or by a usual name) or named
    max_columns: int
    target: str | None = None
    group: str | None = None  # the column that names each row's node
    ignore: tuple[str, ...] = ()
    missing: str = "refuse"
    header: str = "auto"
    decimal: str = "auto"
    encoding: str | None = None


class Summary(Note, frozen=True):
    """All that is needed of one node's rows to scale everyone's alike."""

    source: str
    columns: list[str]
    ragged: bool  # columns that are zero throughout may be absent at the end
    rows: int
    mean: Array
    variance: Array
    classes: list[float | str]


class Scaling(Note, frozen=True):
    """How every node turns its table into the X and y of its objective."""

    problem: str
    columns: list[str]
    rows: int
    mean: Array
    scale: Array  # infinite for a constant column, which thus becomes zeros
    intercept: bool
    classes: list[float | str]

    @property
    def width(self) -> int:
        return len(self.columns) + self.intercept

    @property
    def dim(self) -> int:
        return self.width * (len(self.classes) if self.problem == "multinomial" else 1)


class LocalFile(Note, frozen=True):
    path: str
    reading: Reading
    scaling: Scaling
