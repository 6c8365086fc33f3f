"""The words that statistics offices use in life tables, in lower case and without accents."""

import math
import re
from collections.abc import Iterable

from multistate.files.cells import words

MALE, FEMALE, TOTAL = "male", "female", "total"
_SEXES = {
    MALE: """
        male males man men boys mannlich manner maenner hommes homme masculin hombres varones
        masculino homens maschi uomini mannen menn maend mænd miehet mies mezczyzni muzi mle""",
    FEMALE: """
        female females woman women girls weiblich frauen femmes femme feminin mujeres femenino
        feminino mulheres femmine donne vrouwen kvinnor kvinner kvinder naiset nainen kobiety
        zeny fmle""",
    TOTAL: """
        total totals both all persons people combined unisex insgesamt gesamt zusammen ensemble
        ambos totale totaal totalt samtliga bada begge yhteensa ogolem celkem btsx""",
}
_SEX_OF = {word: sex for sex, listed in _SEXES.items() for word in listed.split()}
_LETTERS = {"m": MALE, "h": MALE, "f": FEMALE, "w": FEMALE, "k": FEMALE, "t": TOTAL}
SEX = {
    "sex",
    "gender",
    "geschlecht",
    "sexe",
    "sexo",
    "sesso",
    "geslacht",
    "kon",
    "sukupuoli",
    "plec",
}
AGE = re.compile(r"(ages?(gr\w*)?|alter\w*|alder\w*|ika|edad|eta|idade|leeftijd|wiek|vek|x)$")
YEAR = {
    "year",
    "years",
    "period",
    "periods",
    "periode",
    "perioden",
    "periodo",
    "zeit",
    "date",
    "ref",
    "time",
    "jahr",
    "annee",
    "ano",
    "anno",
    "jaar",
    "ar",
    "vuosi",
    "rok",
}

OLDEST = 150

RATE, CHANCE, EXPECTANCY, OTHER = "mx", "qx", "ex", "other"
_SYMBOL = re.compile(
    r"(?<![^\W_])[n\d]?([mqeplLdTaS])(?:_?x|\s?\(x(?:,\s?n)?\))(?![^\W_])", re.IGNORECASE
)
_PHRASES = (
    (
        EXPECTANCY,
        "expectation|expectancy|lifexp|lebenserwartung|esperan|speranza|livsl|levensverw|elinajan",
    ),
    (OTHER, "surviv|surviec|uberleb|overlev|probsurv|supervi|sopravv|number|person years"),
    (
        CHANCE,
        "probab|probdeath|chance|risk|risiko|wahrscheinlich|quotient|sterftekans|sannsynl|kuolemanvaara|dodshyppig",
    ),
    (RATE, r"\brates?\b|deathrate|hazard|sterberate|sterbeziffer|taux|\btasa|\btaxa|dodstal"),
)
_PER = r"(?:\b(?:per|pro|pour|por|je|pr|op)|x) ?"
_SIZES = {"hundred": 100, "lakh": 10**5, "million": 10**6, "millions": 10**6}
_SIZES |= dict.fromkeys(("k", "thousand", "mil", "mille", "tusen", "tusend"), 1_000)
_NUMBER = r"(?:(?:a|one) |(ten) |(1e\d|10 [3-6]\b|1(?: ?0)*)(?!\d) ?)?"
_PER_SO_MANY = re.compile(rf"{_PER}{_NUMBER}((?:(?:{'|'.join(_SIZES)})\b ?)*)")
_OTHER_SCALES = (
    (100_000, r"\b100 ?k\b"),
    (1_000, r"\b1 ?000 ?[qm] ?x|promille"),
    (100, r"per ?cent(?!il)|prozent|procent|pourcent|porcentaje|\bpct\b"),
)
_POWERS = {"10³": "1000", "10⁴": "10000", "10⁵": "100000", "10⁶": "1000000"}
# None of these is a unit: "95% interval", "350 per 100,000" and "not per 1,000".
_NO_UNIT = re.compile(r"(?i)\d ?(%|per ?cent)|(?<![\d,])\d{1,3} per\b|\bnot (per\b|in (%|per))")
_MULTIPLE = re.compile(r"(?i)(?<!per )\b(thousands|millions)\b|['\u2019(£$€]000s?\b")
_PERIOD = re.compile(r"\b(?:per|person|patient|1 ?0+) (day|week|month|year)|\b(dai|week|month)ly")


def is_year(name: str) -> bool:
    """Whether a column's name says that it holds years or periods."""
    return YEAR.issuperset(words(name) or ["?"])


def sex_in(text: str, *, letters: bool = True) -> str | None:
    """The sex that some text names, if it names one. Both together are the total."""
    found = words(_SYMBOL.sub(" ", text))
    sexes = {_SEX_OF[word] for word in found if word in _SEX_OF}
    if not sexes and letters and len(found) == 1:
        return _LETTERS.get(found[0])
    if len(sexes) > 1:
        sexes.discard(TOTAL)
    return sexes.pop() if len(sexes) == 1 else TOTAL if sexes else None


def sexes_of(labels: list[str]) -> list[str] | None:
    """The sex that each label stands for, if all stand for different ones."""
    sexes = [sex_in(label) for label in labels]
    if {"h", "m"} <= {label.lower() for label in labels}:  # hombres and mujeres
        sexes = [
            FEMALE if label.lower() == "m" else sex
            for label, sex in zip(labels, sexes, strict=True)
        ]
    known = [sex for sex in sexes if sex]
    return known if len(set(known)) == len(labels) > 0 else None


def quantity_in(text: str) -> str | None:
    """Which column of a life table some text names. A symbol counts for more than words."""
    if symbol := _SYMBOL.search(text):
        return {"m": RATE, "q": CHANCE, "e": EXPECTANCY}.get(symbol[1].lower(), OTHER)
    joined = " ".join(words(text))
    if joined in ("m", "q"):
        return CHANCE if joined == "q" else None
    return next((kind for kind, phrase in _PHRASES if re.search(phrase, joined)), None)


def scale_in(text: str) -> int | None:
    """How many people some text says that values are per."""
    text = re.sub("|".join(_POWERS), lambda found: _POWERS[found[0]], text)
    text = re.sub(r"[¹²³⁰-⁹]|(?<=[a-z])(?=Per)", " ", text)
    text = re.sub(r"/ ?(?=1[0 ,.]{3})", " per ", _NO_UNIT.sub(" ", text))
    joined = " ".join(words(text.replace("\u2030", " per mille ").replace("%", " percent ")))
    for ten, number, sizes in _PER_SO_MANY.findall(joined):
        figure = float(
            re.sub(r"^10 (?=[3-6])", "1e", number).replace(" ", "") or (10 if ten else 1)
        )
        scale = figure * math.prod(map(_SIZES.__getitem__, sizes.split()))
        if 100 <= scale <= 10**6:
            return int(scale)
    return next((scale for scale, phrase in _OTHER_SCALES if re.search(phrase, joined)), None)


def multiple_in(text: str) -> int | None:
    """What some text says that values are in units of, as "in thousands" does."""
    if not (found := _MULTIPLE.search(text)) or scale_in(text):
        return None
    return 10**6 if found[0].lower() == "millions" else 1_000


def period_in(text: str) -> str | None:
    """The unit of time that some text says that values are per."""
    found = _PERIOD.search(" ".join(words(text)))
    return found and (found[1] or found[2].replace("dai", "day"))


def coded_sexes(texts: Iterable[str]) -> dict[str, str]:
    """The sexes that 1 and 2 stand for: by a legend, or else male and female."""
    pairs = re.findall(r"(?<!\w)([12]) ?[=:.)-] ?([^\W\d]+)", " ".join(texts))
    said = {code: sex for code, word in pairs if (sex := sex_in(word)) in (MALE, FEMALE)}
    is_reversed = said.get("1") == FEMALE or said.get("2") == MALE
    return dict(zip("21" if is_reversed else "12", (MALE, FEMALE), strict=True))


def before_scale(header: str) -> str:
    """A column's name without what it is per: "rate" for "rate per 1,000"."""
    found = re.search(r"(?i)[\s_,]*(/|(?<![a-z])(per|in|pct|percent)(?![a-z]))", header)
    return header[: found.start()] if found and scale_in(header[found.start() :]) else header
