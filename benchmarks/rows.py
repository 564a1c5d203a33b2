"""The rows that a section of the benchmark prints."""


def at_least(what, value, target, detail="", unit="×"):
    """A row of the benchmark."""
    return (
        what,
        f"{value:,.2f}{unit}",
        f"≥ {target:g}{unit}",
        "met" if value >= target else "MISSED",
        detail,
    )


def at_most(what, value, target, detail="", unit="×"):
    return (
        what,
        f"{value:,.2f}{unit}",
        f"≤ {target:g}{unit}",
        "met" if value <= target else "MISSED",
        detail,
    )


def within(what, value, wanted, share, detail=""):
    off = value / wanted - 1
    verdict = "met" if abs(off) <= share and "OVERLOADED" not in detail else "MISSED"
    return (
        what,
        f"{off:+.1%}",
        f"± {share:.0%}",
        verdict,
        f"{value:,.5g} against {wanted:,.5g} {detail}",
    )


def noted(what, text, detail=""):
    """A figure that has no target."""
    return what, text, "", "", detail
