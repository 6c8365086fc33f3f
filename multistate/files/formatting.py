"""Numbers as people read them."""

import math
from collections.abc import Iterable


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


def decimals_for(values: Iterable[float], digits: int = 3, most: int = 6) -> int:
    """How many decimals show the least of some numbers to so many digits."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    least = max(min(sizes), 0.1 * max(sizes)) if sizes else math.inf
    return min(max(digits - 1 - math.floor(math.log10(least)), 0), most) if sizes else 0


def rounded(value: float, decimals: int, currency: str | None = None) -> str:
    """A number for a reader. A currency's sign goes before it, and a word such as EUR after."""
    if math.isnan(value):
        return ""
    text = "\u221e" if math.isinf(value) else f"{abs(value):,.{decimals}f}"
    if currency and math.isfinite(value):
        text = (
            f"{text}\u00a0{currency}"
            if currency[-1] in ".:" or currency[-1].isalpha()
            else currency + text
        )
    return f"\u2212{text}" if round(float(value), decimals) < 0 else text


def money(value: float, currency: str | None) -> str:
    """A sum on its own, in whole units unless it is small."""
    is_whole = not abs(value) < 20 or value == round(value)
    return rounded(value, 0 if is_whole else max(decimals_for([value], 2), 2), currency)
