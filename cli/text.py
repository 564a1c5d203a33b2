"""Text for a terminal, in which nothing of the user's can move the cursor or pass for a line of ours."""

from ..inputs.errors import printable


def indented(text: str) -> str:
    return "\n  | ".join(map(printable, text.split("\n")))


def columns(rows: list[list[str]]) -> str:
    """A last cell may have several lines."""
    cells = [[*map(printable, row[:-1]), indented(row[-1])] for row in rows]
    widths = [max(len(row[k]) for row in cells) for k in range(len(rows[0]))]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
