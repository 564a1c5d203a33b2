"""Where a run's warnings and progress go."""

from typing import Any


def bar(done: int, total: int) -> str:
    return f"[{'#' * (24 * done // max(total, 1)):<24}] {done}/{total}"


class Observer:
    """Hears what a person watching would want to know. This one ignores it."""

    def warn(self, text: str) -> None: ...

    def inform(self, text: str) -> None:
        """Something that the user must act on."""

    def step(self, done: int, total: int, text: str) -> None:
        """A comparison has begun, or the run that `text` describes has ended."""

    def sample(self, row: dict[str, Any]) -> None:
        """A new row of the curve."""

    def progress(
        self, seconds: float, units: float | None, error: float, exchanges: int
    ) -> None: ...
