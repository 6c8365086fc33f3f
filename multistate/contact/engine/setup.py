"""Works out a run's numbers from its parameters, and makes room for the kernel."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.contact.engine import layout
from multistate.contact.engine.layout import HOURS, NOWHERE, OutbreakState, PopulationArrays
from multistate.contact.places import HOSPITAL
from multistate.engines.contract import Plan
from multistate.engines.runtime.randomness import name_key, replicate_keys
from multistate.expressions.evaluate import evaluate
from multistate.expressions.units import unit_length
from multistate.model.definition import Expression, Policy
from multistate.model.parameters import as_inputs
from multistate.model.sections.contact import KINDS, NUMBERS, PLACES

_LENGTHS = ("start", "delay", "duration", "lag", "window")


class OutbreakSetup:
    """One case and strategy."""

    def __init__(self, plan: Plan, case: int, strategy: int) -> None:
        model = plan.model
        assert model.contact is not None
        self._plan, self._contact, self._case = plan, model.contact, case
        self._inputs = as_inputs(model, plan.values[plan.samples[case], strategy])
        self._day = float(unit_length("day", model.time_unit))
        written = model.spec.strategies.get(plan.strategies[strategy])
        self.policies = {
            x: model.contact.policies[x] for x in (written.policies if written else ())
        }

    def outbreak(
        self, arrays: PopulationArrays, width: int, seeds: int, seeds_only: bool
    ) -> OutbreakState:
        """The state at time 0, for rows of this width."""
        plan, contact, size = self._plan, self._contact, len(arrays.home)
        days, part = divmod(plan.until / unit_length("day", plan.model.time_unit), 1)
        passes = 2 * int(days) + sum(24 * part >= hour for hour in HOURS)
        rates = np.zeros(len(PLACES))
        for kind, rate in contact.transmission.items():
            rates[kind] = self._number(rate, 1e6 / self._day) * self._day / 2
        visits = self._number(contact.visits, 1)
        count, units = len(self.policies), len(arrays.units)
        branches = np.zeros(
            (count, max((len(x.branches) for x in self.policies.values()), default=0)), int
        )
        policies = np.zeros(count, layout.POLICY)
        for index, (name, policy) in enumerate(self.policies.items()):
            branches[index, : len(policy.branches)] = policy.branches
            for field, value in self._fields(name, policy).items():
                policies[field][index] = value
        return OutbreakState(
            key=replicate_keys(plan.seed, plan.replicates[[self._case]])[0],
            day=self._day,
            seeds=seeds,
            seeds_only=seeds_only,
            travel=self._number(contact.travel, 1),
            visit_every=round(min(2 / visits, 1e15)) if visits else 0,
            transmission=rates,
            hazards=rates.copy(),
            beds=self.beds(arrays),
            policies=policies,
            branches=branches,
            fates=_untouched(np.int32, size),
            marks=_untouched(np.uint16, size),
            queues=_untouched(np.int32, count, size + 1, 2),
            loads=_untouched(layout.LOAD, len(arrays.places)),
            cases=_untouched(layout.CASE, size),
            rows=_untouched(float, size, width),
            dues=_untouched(float, size),
            listed=_untouched(np.int32, size + 1),
            nearby=np.zeros(layout.BATCH, arrays.places.dtype),
            infections=_untouched(layout.INFECTION, size),
            tallies=np.zeros(1, layout.TALLIES),
            occupied=np.zeros((passes, units), np.int32),
            waiting=np.zeros((passes, units), np.int32),
            reached=np.zeros((count, (passes + 1) // 2), np.int64),
        )

    def beds(self, arrays: PopulationArrays) -> Array:
        """Each unit's beds: the total, shared among hospitals by the people nearest to them."""
        is_hospital = arrays.places["kind"][arrays.units["place"]] == HOSPITAL
        shares = (arrays.units["people"] * is_hospital).cumsum() / len(arrays.home)
        total = min(math.floor(self._number(self._contact.beds) + 1e-9), 1e15)
        return np.diff(np.round(shares * total), prepend=0).astype(np.int64)

    def costs(self, reached: Array) -> Array:
        """What the policies add to each outcome, discounted."""
        model = self._plan.model
        totals, years = np.zeros(len(model.outcomes)), (np.arange(reached.shape[1]) + 1 / 3) / 365
        for policy, people in zip(self.policies.values(), reached, strict=True):
            for index, outcome in enumerate(model.outcomes):
                if amount := policy.costs.get(outcome.name):
                    weights = (1 + evaluate(outcome.discount.node, self._inputs)) ** -years
                    totals[index] += (
                        self._number(amount, least=-math.inf) * (people * weights).sum()
                    )
        return totals

    def _fields(self, name: str, policy: Policy) -> dict[str, Any]:
        numbers = {key: default for key, (default, _) in NUMBERS.items()}
        for key, written in policy.numbers.items():
            numbers[key] = self._number(written, NUMBERS[key][1]) / (
                self._day if key in _LENGTHS else 1
            )
        contacts = np.ones(len(PLACES))
        for kind, factor in policy.contacts.items():
            contacts[kind] = self._number(factor, 1e3)
        return numbers | {
            "key": name_key("policy", name),
            "kind": list(KINDS).index(policy.kind),
            "contacts": contacts,
            "closes": sum(1 << kind for kind in set(policy.closes)),
            "averts": self._plan.model.flows.index(policy.averts) if policy.averts else NOWHERE,
            "branches": len(policy.branches),
            "lowest_age": policy.ages[0],
            "highest_age": policy.ages[1],
            "begins": math.inf,
        }

    def _number(self, written: Expression, most: float = math.inf, least: float = 0) -> float:
        value = float(evaluate(written.node, self._inputs))
        if not (math.isfinite(value) and least <= value <= most):
            rule = (
                f"from 0 to {most:g}" if most < math.inf else "0 or more" if not least else "finite"
            )
            raise written.place.error(f"This is {value:g}. It must be {rule}: correct it.")
        return value


def _untouched(dtype: Any, *shape: int) -> Array:
    """Zeros that cost neither time nor memory until they are used."""
    count = math.prod(shape)
    memory = mmap.mmap(-1, max(count, 1) * np.dtype(dtype).itemsize, **_PRIVATE)
    with suppress(AttributeError, OSError):  # Large pages make scattered reads quicker.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype, count).reshape(shape)


_PRIVATE: dict[str, Any] = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
