"""Show results in a notebook."""

from html import escape
from types import ModuleType

from ..experiment.errors import InputError, printable


def html_table(rows: list[list[str]]) -> str:
    """The first row is the header. A notebook would typeset what stands between two $."""
    lines = [
        "".join(
            f"<{tag} style='text-align: left'>{escape(printable(cell))}</{tag}>" for cell in row
        )
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table class='tex2jax_ignore mathjax_ignore'>{body}</table>"


def plotting() -> ModuleType:
    try:
        from . import plot
    except ImportError as error:
        raise InputError(f"figures need the extra lossnet[plot]: {error}") from None
    return plot
