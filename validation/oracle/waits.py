"""The manual's table of waiting times, as cumulative hazards and hazards."""

from typing import Any

import numpy as np
from scipy import special

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
_NOBODY_LEFT = 200  # an exponent of Gompertz's, beyond which his hazard would overflow


def cumulative_hazard(family: str, given: dict[str, Any], t: Any) -> Any:
    """Minus the log of survival to `t`."""
    match family:
        case "exponential":
            return given["rate"] * t
        case "weibull":
            return (t / given["scale"]) ** given["shape"]
        case "gompertz":
            return given["rate"] * t * special.exprel(np.minimum(given["shape"] * t, _NOBODY_LEFT))
        case "gamma":
            return -_log_upper_gamma(given["shape"], _gamma_rate(given) * t)
        case "lognormal":
            return -special.log_ndtr((given["meanlog"] - np.log(t)) / given["sdlog"])
        case "loglogistic":
            return np.log1p((t / given["scale"]) ** given["shape"])
        case "gengamma":
            shape, x = _as_gamma(given, t)
            if given["Q"] > 0:
                return -_log_upper_gamma(shape, x)
            return -np.log(special.gammainc(shape, x))
    raise ValueError(f"The oracle does not know the wait {family}")


def hazard(family: str, given: dict[str, Any], t: Any, cumulative: Any) -> Any:
    """The hazard at `t`, where the cumulative hazard is known already."""
    match family:
        case "exponential":
            return given["rate"] + 0 * t
        case "weibull":
            return given["shape"] * cumulative / t
        case "gompertz":
            return given["rate"] * np.exp(np.minimum(given["shape"] * t, _NOBODY_LEFT))
        case "loglogistic":
            return -given["shape"] * np.expm1(-cumulative) / t
        case "lognormal":
            z = (np.log(t) - given["meanlog"]) / given["sdlog"]
            return np.exp(cumulative - z * z / 2 - _LOG_ROOT_TWO_PI) / (given["sdlog"] * t)
        case "gamma":
            shape, x, power = given["shape"], _gamma_rate(given) * t, 1.0
        case _:
            (shape, x), power = _as_gamma(given, t), abs(given["Q"]) / given["sigma"]
    return np.exp(cumulative + shape * np.log(x) - x - special.gammaln(shape)) * power / t


def _gamma_rate(given: dict[str, Any]) -> Any:
    return given["rate"] if "rate" in given else 1 / given["scale"]


def _as_gamma(given: dict[str, Any], t: Any) -> tuple[Any, Any]:
    """The shape and value of the gamma variable behind Prentice's distribution."""
    shape = given["Q"] ** -2.0
    return shape, shape * np.exp(given["Q"] * (np.log(t) - given["mu"]) / given["sigma"])


def _log_upper_gamma(shape: Any, x: Any) -> Any:
    """Far in the tail, where the function itself underflows, its asymptotic series takes over."""
    near = np.log(special.gammaincc(shape, np.minimum(x, 600)))
    if np.all(x <= 600):
        return near
    far = np.maximum(x, 600)
    series = 1 + (shape - 1) / far * (1 + (shape - 2) / far * (1 + (shape - 3) / far))
    tail = (shape - 1) * np.log(far) - far - special.gammaln(shape) + np.log(series)
    return np.where(x <= 600, near, tail)
