"""Judges death rates against those of people at large, to find a unit that was misread."""

import numpy as np

from multistate._arrays import Array

_FAR = 40  # times the usual. A missing "per 100" or "per 1,000" is well beyond any real table.
_HALF_DIE = 0.7  # a yearly rate


def times_usual(ages: Array, rates: Array) -> float:
    """How many times higher some yearly rates are than is usual, at a middling age."""
    usual = 3e-4 + 3e-5 * np.exp(0.093 * np.minimum(ages, 100)) + 0.01 * (ages < 1)
    ratios = (rates / usual)[rates > 0]
    return float(np.median(ratios)) if len(ratios) else 1.0


def unit_warning(file: str, ages: Array, rates: Array, scale: float) -> str | None:
    """A warning if rates are so far from any people's that their unit is in doubt."""
    ratio, grown = times_usual(ages, rates), (ages >= 1) & (ages <= 80)
    if ratio > _FAR or (rates[grown] > _HALF_DIE).any():
        index = np.abs(ages - 65).argmin() if ratio > _FAR else (rates * grown).argmax()
        return (
            f"{file} has {-np.expm1(-rates[index]):.0%} dead within the year at age "
            f"{ages[index]:g}, which is far more than is usual. Check the unit: for percentages "
            "write per = 100, and for rates per 1,000, per = 1000."
        )
    if scale > 1 and ratio < 1 / (5 * _FAR):
        return (
            f"{file} is read as per {scale:,g}, which makes its rates far lower than is usual. If "
            "they are plain already, write per = 1."
        )
    return None
