"""What people write in R, Excel, heemod, flexsurv and TreeAge, and its spelling here."""

import re
from collections.abc import Iterator
from fractions import Fraction

from multistate.expressions.source import Span
from multistate.expressions.units import DAYS, unit_length

# By the lower-case names that it goes by: a call's arguments there, and the same thing here.
_CALLS = {
    "ln": ("x", "log(x)"),
    "log10": ("x", "log(x) / log(10)"),
    "log2": ("x", "log(x) / log(2)"),
    "log1p": ("x", "log(1 + x)"),
    "expm1": ("x", "exp(x) - 1"),
    "ifelse if if_else iif fifelse": ("condition, a, b", "a if condition else b"),
    "case_when ifs": ("...", "a if first else b if second else c"),
    "and": ("a, b", "a and b"),
    "or": ("a, b", "a or b"),
    "between": ("x, low, high", "low <= x <= high"),
    "pmin minimum": ("a, b", "min(a, b)"),
    "pmax maximum": ("a, b", "max(a, b)"),
    "power pow": ("x, y", "x ** y"),
    "mod modulo": ("x, y", "x % y"),
    "sum": ("a, b", "a + b"),
    "product prod": ("a, b", "a * b"),
    "average": ("a, b", "(a + b) / 2"),
    "int": ("x", "floor(x)"),
    "ceiling": ("x", "ceil(x)"),
    "pnorm normsdist": ("x", "normal_cdf(x)"),
    "tan": ("x", "sin(x) / cos(x)"),
    "plogis invlogit inv_logit": ("x", "expit(x)"),
    "qlogis": ("p", "logit(p)"),
    "c": ("a, b", "[a, b]"),
    "vlookup hlookup xlookup lookup look_up": ("...", "name(key), with a [tables.name]"),
    "get_who_mr": ("...", "name(age, sex), with a life_table under [tables.name]"),
    "dispatch_strategy": ("...", "a if treated else b, with treated set under [strategies]"),
    "discount": ("x, r", "x, with discount = r in its outcome"),
    "rate_to_prob": ("r, to, per", "to_prob(r / per, to)"),
    "ratetoprob": ("r, t", "to_prob(r, t)"),
    "prob_to_rate probtorate": ("p, t", "to_rate(p, t)"),
    "rescale_prob prob_to_prob": ("p, to, start", "to_prob(to_rate(p, start), to)"),
    "probtoprob": ("p, factor", "1 - (1 - p) ** factor"),
    "probtoodds": ("p", "p / (1 - p)"),
    "oddstoprob": ("odds", "odds / (1 + odds)"),
    "or_to_prob": ("ratio, p", "expit(logit(p) + log(ratio))"),
    "rr_to_prob": ("ratio, p", "ratio * p"),
    "combine_probs": ("p, q", "1 - (1 - p) * (1 - q)"),
    "weibullph rweibullph": ("shape=a, scale=m", "weibull_ph(shape=a, scale=m)"),
    "survspline flexsurvspline": ("...", "spline(gamma=[...], knots=[...], scale='hazard')"),
    "apply_hr": ("c, hr", "hazard_ratio(c, hr)"),
    "apply_af": ("c, af", "accelerate(c, af)"),
    "pwexp": ("rate, time", "piecewise(times=[...], rates=[...])"),
    "weibullaft rweibull": ("shape=a, scale=b", "weibull(shape=a, scale=b)"),
    "llogis rllogis": ("shape=a, scale=b", "loglogistic(shape=a, scale=b)"),
    "lnorm rlnorm": ("meanlog=m, sdlog=s", "lognormal(meanlog=m, sdlog=s)"),
    "exp rexp": ("rate=r", "exponential(rate=r)"),
    "rgamma": ("shape=a, rate=r", "gamma(shape=a, rate=r)"),
    "rgompertz": ("shape=a, rate=r", "gompertz(shape=a, rate=r)"),
    "rnorm": ("n, m, s", "normal(m, s)"),
    "runif": ("n, low, high", "uniform(low, high)"),
    "rand": ("", "uniform(0, 1)"),
    "rbeta": ("n, a, b", "beta(a, b)"),
    "rbinom": ("n, 1, p", "bernoulli(p)"),
    "sample": ("values, prob=weights", "choice([values], [weights])"),
}
CALLS = {name: forms for names, forms in _CALLS.items() for name in names.split()}

_REMAINDER = (
    "stands for the rest of a row. Staying is the remainder here, so leave that transition out; "
    "for a move to another state, write 1 minus the other probabilities."
)
_NAMES = {
    "TRUE": "Write 1, or True.",
    "true": "Write 1, or True.",
    "FALSE": "Write 0, or False.",
    "false": "Write 0, or False.",
    "T": "For R's TRUE write 1, and for the time since the start, time.",
    "C": f"In heemod it {_REMAINDER}",
    "Inf": "Write a large number, such as 1e9.",
    "e": "For e ** x, write exp(x).",
    "strategy": "Give each strategy a value of some parameter under [strategies], and read that.",
}
# Counters of cycles: whose they are, what they count, and their value in the first cycle.
_COUNTERS = {
    "model_time": ("heemod", "time", 1),
    "markov_cycle": ("heemod", "time", 1),
    "state_time": ("heemod", "duration", 1),
    "state_cycle": ("heemod", "duration", 1),
    "_stage": ("TreeAge", "time", 0),
    "_tunnel": ("TreeAge", "duration", 1),
}

_NUMBER = r"(?<![\w.])(\d+\.?\d*|\.\d+)"
_PERCENT = re.compile(rf"{_NUMBER}\s*%(?!\s*[\w.(%]|/%)|{_NUMBER}\s*%(?=\s+(?:if|else|and|or)\b)")
_SIGNED_PERCENT = re.compile(rf"{_NUMBER}%(?=\s*[-+])")
_THOUSANDS = re.compile(r"(?<![\w.])[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?(?![\w.])")
_DECIMAL_COMMA = re.compile(r"(?<![\w.])\d+,\d+(?![\w.])")
_CURRENCY = re.compile(r"[$£€¥](?=\s*\d)")
_TRUTH = re.compile(r"\b(?:TRUE|FALSE|True|False)\b")
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_CHOICE = "Write a choice as: a if condition else b."
_SIGNS = [
    (r"^\s*#\s*$", f"In TreeAge # {_REMAINDER}"),
    (r"^\s*=", "Leave out the = at the start."),
    (r"(?i)\b(?:ifelse|if_else)\s*\(|\bIF\s*\((?!.*\belse\b)|^\s*if\b|\?|\bthen\b", _CHOICE),
    (r"%in%", "Write x in [a, b]."),
    (r"%/%", "Write // to divide and round down."),
    (r"%%", "Write % for the remainder."),
    (r"&&|\bAND\b|(?:^|\()\s*and\s*\(", "Write a and b."),
    (r"\|\||\bOR\b|(?:^|\()\s*or\s*\(", "Write a or b."),
    (r"<>", "Write != for 'is not equal to'."),
    (r"!(?!=)|\bNOT\b", "Write not x."),
    (r";", "Separate arguments with commas, and write decimals with a point."),
    (r"\blambda\s*=", "Name the arguments as flexsurv does, such as rate=, or shape= and scale=."),
]


def call_advice(name: str) -> str | None:
    """The spelling here of another tool's function or distribution."""
    if name == "LOG":
        return "For Excel's LOG(x), which is to base 10, write log(x) / log(10)."
    if (forms := CALLS.get(name.lower())) is None:
        return None
    return f"For {name}({forms[0]}), write {forms[1]}."


def name_advice(name: str, cycle: Fraction | None, time_unit: str) -> str | None:
    """The spelling here of a name that another tool builds in."""
    if name not in _COUNTERS:
        return _NAMES.get(name)
    tool, clock, first = _COUNTERS[name]
    if cycle not in (None, 1):
        lengths = ((cycle / unit_length(unit, time_unit), unit) for unit in reversed(DAYS))
        count, unit = next((x for x in lengths if x[0].denominator == 1), (cycle, time_unit))
        clock += f" / {unit}" if count == 1 else f" / ({count} * {unit})"
    return f"In {tool} it counts cycles from {first}. Write {clock}{' + 1' * first}."


def number_advice(text: str) -> tuple[str, Span] | None:
    """How to write the first number in `text` that is formatted for reading, and where it is."""
    text = _without_quotes(text)
    if found := _PERCENT.search(text):
        return f"For {found[0]}, write {float(found[1] or found[2]) / 100:.12g}.", found.span()
    if found := _CURRENCY.search(text):
        return f"Leave out the {found[0]}, and any commas in the number.", found.span()
    if found := _THOUSANDS.search(text):
        return _without_commas(found[0]), found.span()
    return None


def value_advice(text: str) -> str | None:
    """How to write a value that is not valid TOML because of how it spells a number or a truth."""
    if found := _TRUTH.search(_without_quotes(text)):
        return f"For {found[0]}, write {int(found[0][0] == 'T')}."
    advice = number_advice(re.sub(r"\[[^\]%]*\]?", "", text))  # Commas belong in a list.
    return advice[0] if advice else None


def syntax_advice(text: str) -> tuple[str, Span] | None:
    """How to write the first thing in `text` that is another tool's syntax, and where it is."""
    bare = _without_quotes(text)
    for pattern, advice in _SIGNS:
        if found := re.search(pattern, bare):
            return advice, found.span()
    if found := re.search(r"(?<![\w.,])0,\d+(?![\w.,])", bare):
        return f"For a decimal, write {found[0].replace(',', '.')}.", found.span()
    return number_advice(text)


def misread(text: str) -> Iterator[str]:
    """A warning for each number that parses, but not as one number."""
    if "," not in text and "%" not in text:
        return
    text = _without_quotes(text)
    for found in _SIGNED_PERCENT.finditer(text):
        yield (
            f"% is the remainder of a division, so {found[0]} is read as {found[1]} modulo what "
            f"follows. For {found[0]}, write {float(found[1]) / 100:.12g}."
        )
    for found in _THOUSANDS.finditer(text):
        if ",0" in found[0] or _is_odd(text, found):
            yield f"{_apart(found[0])} {_without_commas(found[0])}"
    for found in _DECIMAL_COMMA.finditer(_THOUSANDS.sub(_blank, text)):
        if _is_odd(text, found):
            yield f"{_apart(found[0])} For a decimal, write {found[0].replace(',', '.')}."


def _is_odd(text: str, number: re.Match[str]) -> bool:
    """Whether a number's commas are unlike the others in its brackets, or leave min or max idle."""
    before, after = text[: number.start()], text[number.end() :]
    inner = re.compile(r"\([^()\[\]]*\)|\[[^()\[\]]*\]")
    while inner.search(before) or inner.search(after):
        before, after = inner.sub("x", before), inner.sub("x", after)
    opening = re.search(r"(\w*)\s*[(\[]([^(\[]*)$", before)
    if opening is None:
        return False
    others = opening[2] + re.split(r"[)\]]", after)[0]
    if opening[1] in ("min", "max"):  # Two plain numbers among their arguments could be one.
        alone = opening[2].rstrip()[-1:] in ",", after.lstrip()[:1] in ",)"
        return "," in others and (all(alone) or ", " in others)
    return not opening[1] and ", " in others and bool(_THOUSANDS.fullmatch(number[0]))


def _apart(number: str) -> str:
    parts = [f"{float(part):g}" for part in number.split(",")]
    return f"a comma separates values, so {number} is read as {' and '.join(parts)}."


def _without_commas(number: str) -> str:
    return f"For {number}, write {number.replace(',', '')} or {number.replace(',', '_')}."


def _blank(found: re.Match[str]) -> str:
    return "x" * len(found[0])


def _without_quotes(text: str) -> str:
    return _QUOTED.sub(_blank, text)
