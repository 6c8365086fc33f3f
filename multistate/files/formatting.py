"""Numbers as people read them."""

import math


def figure(value: float, digits: int = 6) -> str:
    """A number to about this many digits, with thousands marked."""
    if math.isnan(value):
        return "-"
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.3g}"
    decimals = (
        0 if value == round(value) else max(0, digits - 1 - math.floor(math.log10(abs(value))))
    )
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0") if decimals and round(value, decimals) == value else text
