"""What a cell's text means: a number, a label, or nothing."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", ".", "..", "...", "\u2026", ":", "?"),
    *("-", "--", "\u2013", "\u2014", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
UNCALCULATED = "#uncalculated"  # a formula whose value the workbook does not hold
TRUTH = {"true": "1", "false": "0"}
# Digits and signs as other keyboards and typesetters write them.
PLAIN_DIGITS = str.maketrans(
    "\uff10\uff11\uff12\uff13\uff14\uff15\uff16\uff17\uff18\uff19\uff0e\uff0c\uff0d\u2212\u2019",
    "0123456789.,--'",
)


def _pattern(decimal: str, thousands: str) -> str:
    whole = "|".join(["[0-9]+", *(f"[1-9][0-9]{{0,2}}(?:[{x}][0-9]{{3}})+" for x in thousands)])
    mark = f"[{decimal}]"
    return f"^[+-]?(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?$"


# A number with each decimal mark. The other mark, a space or an apostrophe may part thousands.
NUMBER = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}
CURRENCY = "[$£€¥₹]|kr[.]?|USD|EUR|GBP|CHF|SEK"
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return len(cell) < 400 and bool(_ANY_NUMBER.match(cell.translate(PLAIN_DIGITS)))


def folded(label: str) -> str:
    """What is left of a label without its letter case, stray spaces and a last full stop.

    Genotypes such as Aa keep their case.
    """
    text = " ".join(unicodedata.normalize("NFKC", label).split()).removesuffix(".")
    return text if len(text) == 2 and text[0].lower() == text[1].lower() else text.casefold()


def words(text: str) -> list[str]:
    """The words and numbers in some text, in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text)
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", bare.casefold())


def squeezed(header: str) -> str:
    """A column's name without its letter case, spaces and signs."""
    return "".join(words(header)) or header


def without_unit(header: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    found = _BRACKETS.search(header[-100:])
    return (header.removesuffix(found[0]), found[1]) if found else (header, "")


def respelt(headers: Iterable[object], names: Iterable[str]) -> dict[object, str]:
    """For each header that is one of `names` in another case or spacing, that name."""
    names = list(names)
    known = {squeezed(name): name for name in names}
    found = {x: known.get(squeezed(str(x))) for x in headers if x not in names}
    return {header: name for header, name in found.items() if name}
