"""Where a run's warnings and progress go."""


class Observer:
    """Hears what a person watching would want to know. This one ignores it."""

    def warn(self, text: str) -> None: ...

    def inform(self, text: str) -> None:
        """Something that the user must act on."""

    def step(self, text: str) -> None:
        """One run of a comparison has ended."""

    def progress(
        self, seconds: float, units: float | None, error: float, exchanges: int
    ) -> None: ...
