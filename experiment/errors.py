"""The error for bad input, and help in wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The experiment cannot run as described. The message names the cause."""


def listing(items: Iterable[object], most: int = 8) -> str:
    words = [str(item) for item in items]
    more = f", … ({len(words)} in all)" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def suggest(word: str, known: Iterable[str]) -> str:
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, 1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listing(choices, 14)}"
