"""The pieces of which generated models are made, in years, each under the name of its feature.

`{T}` is the run's length, `{t}` a time within it, `{d}` a length of stay, `{w}` a short width,
`{high}` a height that makes that width matter, and `{mean}` about a wait's mean.
"""

SMOOTH = {
    "constant": "1",
    "trend": "(0.5 + time / {T})",
    "negative base": "(0.6 + ((time - {t}) / {T}) ** 2 - 0.4 * ((time - {t}) / {T}) ** 3)",
    "log and sqrt": "sqrt(log(2 + time / {T}))",
    "expit": "2 * expit(logit(0.4) + time / {T})",
}
BY_AGE = {"smooth in age": "exp((age - 60) / (15 + {T}))", "power of age": "(age / 60) ** 1.5"}
JUMPS_IN_TIME = {
    "step in time": "(1.8 if time >= {t} else 0.6)",
    "kink": "(0.5 + max(0, time - {t}) / {T} + min(time, {t}) / {T})",
    "modulo": "(1.8 if time % ({T} / 2) < {T} / 8 else 0.7)",
    "floor": "(0.6 + 0.3 * floor(time / ({T} * 0.375)))",
    "floor division": "(1.5 - 0.7 * (time // ({T} / 4) % 2))",
}
JUMPS_IN_AGE = {"table": "banded(age, sex)", "step in age": "(0.5 if not age > 60 + {t} else 1.7)"}
PULSES = {
    "pulse": "(0.6 + {high} * (time > {t} and time <= {t} + {w}))",
    "pulse by abs": "(0.6 + {high} * (abs(time - {t}) < {w} / 2))",
    "bump": "(0.6 + {high} * exp(-((time - {t}) / {w}) ** 2))",
}
IN_CLOCK = {
    "rising in a clock": "(0.5 + 2 * {c} / {T})",
    "falling in a clock": "2 / (1 + {c} / {T})",
}
JUMPS_IN_CLOCK = {"step in a clock": "(2.5 if {c} < {d} else 0.7)"}
BUMPS_IN_CLOCK = {"bump in a clock": "(0.6 + {high} * exp(-(({c} - {d}) / {w}) ** 2))"}

# These are smooth from 0 on, so that ever shorter steps converge in whole powers.
SMOOTH_WAITS = {
    "exponential": "exponential(rate=1 / ({mean}))",
    "weibull": "weibull(shape=2, scale={mean})",
    "gompertz": "gompertz(shape=0.6 / ({mean}), rate=0.6 / ({mean}))",
    "gamma": "gamma(shape=2, rate=2 / ({mean}))",
    "loglogistic": "loglogistic(shape=2, scale={mean})",
}
OTHER_WAITS = {
    "weibull with a pole": "weibull(shape=0.6, scale={mean})",
    "steep weibull": "weibull(shape=3.5, scale={mean})",
    "gamma with a pole": "gamma(shape=0.7, scale={mean})",
    "lognormal": "lognormal(meanlog=log({mean}), sdlog=0.7)",
    "heavy loglogistic": "loglogistic(shape=1.3, scale={mean})",
    "gengamma": "gengamma(mu=log({mean}), sigma=0.8, Q=0.6)",
    "gengamma with negative Q": "gengamma(mu=log({mean}), sigma=0.6, Q=-0.5)",
    "gompertz that spares some": "gompertz(shape=-0.5 / ({mean}), rate=1 / ({mean}))",
}
FRAILTIES = {
    "uniform draw": "uniform(0.6, 1.5)",
    "normal draw": "normal(1, 0.25, low=0.6, high=1.6)",
    "beta draw": "0.6 + beta(2, 3)",
    "gamma draw": "gamma(shape=6, rate=6, low=0.6, high=1.6)",
    "lognormal draw": "lognormal(meanlog=0, sdlog=0.3, low=0.6, high=1.7)",
}
