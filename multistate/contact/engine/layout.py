"""The arrays that the kernel works on."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.contact.places import EMERGENCY, HOME, HOSPITAL, Columns
from multistate.engines.runtime.randomness import Key
from multistate.engines.runtime.starting import spreading_stride
from multistate.model.sections.contact import KINDS, NUMBERS, PLACES

# A pass is a time at which infection passes: pass 2d is 9:00 on day d, and pass 2d + 1 is 17:00.
HOURS = (9, 17)
VACCINATION, RING, ISOLATION, DISTANCING = range(len(KINDS))
NOWHERE = -1
BATCH = 256

_PLACE = np.dtype([("first", "i4"), ("size", "i4"), ("unit", "i2"), ("kind", "u1")], align=True)
_UNIT = np.dtype([(name, "i8") for name in ("place", "first", "people")])
# Someone whose course is not over. Their `place` is NOWHERE while they keep to their routine.
CASE = np.dtype(
    [(name, "i4") for name in ("person", "infection", "home", "day", "place", "bed", "edge")]
    + [(name, "f4") for name in ("infectiousness", "stays", "seeks_care", "share")]
    + [(name, "?") for name in ("needs_bed", "is_isolated", "is_known")],
    align=True,
)
# `turn` is the pass, or -1 for a seeded case; `case` is their place among the cases, or -1.
INFECTION = np.dtype(
    [(name, "i4") for name in ("turn", "infected", "infector", "place", "case")] + [("risk", "f4")]
)
LOAD = np.dtype([("turn", "i4"), ("infectiousness", "f4")])
# Times are in days.
POLICY = np.dtype(
    [("key", "u8"), ("contacts", "f8", len(PLACES))]
    + [(name, "f8") for name in (*NUMBERS, "lowest_age", "highest_age", "begins", "allowance")]
    + [(name, "i8") for name in ("kind", "closes", "averts", "branches", "head", "tail", "is_on")]
)
# Beside the counts: the kinds of place that are closed, and this pass's pairing of guests with
# hosts and choice of visitors to emergency rooms.
TALLIES = np.dtype(
    [(name, "i8") for name in ("cases", "infections", "known", "closes", "shift", "offset")]
)


class PopulationArrays(NamedTuple):
    """People are positions. A home's are consecutive; other places list theirs in `members`."""

    places: Array
    members: Array
    units: Array  # emergency rooms and hospital departments, each with its catchment
    home: Array  # by person
    day: Array
    age: Array
    sex: Array
    ids: Array
    branch: Array
    site: Array  # by place
    emergency: Array
    hospital: Array
    stride: int  # scatters people: multiplying by it, modulo their number, is a permutation
    inverse: int


class OutbreakState(NamedTuple):
    """One run's settings, and all that changes in it."""

    key: Key
    day: float  # in time units
    seeds: int
    seeds_only: bool  # whether only seeded cases infect
    travel: float
    visit_every: int  # one person in this many is at an emergency room at a pass; 0 for none
    transmission: Array  # by kind of place, per pass
    hazards: Array  # the same under the policies in force
    beds: Array  # by unit
    policies: Array
    branches: Array  # by policy
    # By person: 0 if susceptible, the pass from which a vaccine protects plus 1, or minus 1 less
    # the row of their infection.
    fates: Array
    marks: Array  # by person: a bit for each policy that has listed them, and one for a dose
    queues: Array  # by (policy, entry): a person, and the day from which they are due
    loads: Array  # by place
    cases: Array
    rows: Array  # by case
    dues: Array  # by case: the time of the next move
    listed: Array
    nearby: Array  # the places of a batch of cases
    infections: Array
    tallies: Array
    occupied: Array  # by (pass, unit): patients in beds, or at an emergency room
    waiting: Array  # by (pass, unit): patients who need a bed and have none
    reached: Array  # by (policy, day)


def arrays_of(people: Columns, places: Columns) -> PopulationArrays:
    """A population as the kernel needs it."""
    size, count, kinds = len(people["id"]), len(places["kind"]), places["kind"]
    goers = np.flatnonzero(people["day"] >= 0).astype(np.int32)
    members = goers[np.argsort(people["day"][goers], kind="stable")]
    table = np.zeros(count, _PLACE)
    table["kind"], table["unit"] = kinds, NOWHERE
    table["size"] = np.bincount(people["home"], minlength=count)
    table["size"] += np.bincount(people["day"][goers], minlength=count)
    table["first"] = table["size"].cumsum() - table["size"] - size * (kinds != HOME)
    chosen = np.flatnonzero(np.isin(kinds, (EMERGENCY, HOSPITAL)))
    table["unit"][chosen], units = np.arange(len(chosen)), np.zeros(len(chosen), _UNIT)
    residents = table["size"] * (kinds == HOME)
    visitors, patients = (
        np.bincount(table["unit"][places[name]], residents, len(chosen))
        for name in ("emergency", "hospital")
    )
    units["place"], units["people"] = chosen, visitors + patients
    units["first"] = visitors.cumsum() - visitors
    stride = spreading_stride(size)
    return PopulationArrays(
        places=table,
        members=members,
        units=units,
        home=people["home"],
        day=people["day"].astype(np.int32, copy=False),
        age=people["age"],
        sex=people["sex"],
        ids=people["id"].astype(np.int64, copy=False),
        branch=people["branch"].astype(np.int64),
        site=places["site"],
        emergency=places["emergency"],
        hospital=places["hospital"],
        stride=stride,
        inverse=pow(stride, -1, size),
    )
