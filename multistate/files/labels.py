"""Tells which of a column's labels are one label, spelt in several ways."""

import re
from collections.abc import Container, Iterator, Sequence

from multistate.files.cells import folded
from multistate.files.vocabulary import FEMALE, MALE, sex_in

_ANSWERS = dict.fromkeys(("yes", "y", "true", "1"), "yes")
_ANSWERS |= dict.fromkeys(("no", "n", "false", "0"), "no")
_LETTERS = {"m": MALE, "f": FEMALE, "w": FEMALE}
_M_IS_FEMALE = {"h", "mujeres", "mulheres"}
_CHILDREN = {"boys", "girls"}
_JOINT = re.compile(r"(?<=[^\W\d_]{2})[-_ ](?=[^\W\d_]{2})")
_MOST_COMPARED = 1_000


def meanings(labels: Sequence[str], named: Container[str] = ()) -> list[str]:
    """A key for each label, which spellings of one label share.

    `named` holds the folded labels that a model names. Two of those are never made one.
    """
    keys = list(map(folded, labels))
    if len(keys) > _MOST_COMPARED:
        return keys
    meant = {key: _JOINT.sub("", key) for key in keys}
    sexes = {key: sex_in(key) for key in keys if key.isalpha() and len(key) > 1}
    sexes = {key: x for key, x in sexes.items() if x in (MALE, FEMALE) and key not in _CHILDREN}
    if sexes:
        meant |= {key: str(sex) for key, sex in sexes.items()}
        meant |= _LETTERS if _M_IS_FEMALE.isdisjoint(keys) else {}
    elif _ANSWERS.keys() >= {*keys}:
        meant |= _ANSWERS
    spoken = [meant[key] for key in {*keys} if key in named]
    return [key if spoken.count(meant[key]) > 1 else meant[key] for key in keys]


def likely_same(labels: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Pairs of which the first may be short for the second, though nothing shows that it is."""
    if len(labels) > _MOST_COMPARED:
        return
    long = [label for label in labels if len(label) > 2 and label[:3].isalpha()]
    for short in labels:
        if short in ("1", "2"):
            found = [label for label in long if sex_in(label) == (MALE, FEMALE)[int(short) - 1]]
        else:
            is_short = short.isalpha() and (len(short) == 1 or sex_in(short) is None)
            found = [x for x in long if is_short and x.casefold().startswith(short.casefold())]
            found = [x for x in found if len(short) == 1 or (x.isalpha() and sex_in(x))]
        if len(found) == 1:
            yield short, found[0]
