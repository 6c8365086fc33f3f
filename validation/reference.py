"""A slow, plain engine that tests compare the fast ones with.

It shares only the parsed model with them: it evaluates expressions with numpy, takes waiting
times from scipy, draws from an ordinary generator, and visits every step. In continuous time it
inverts hazards summed over a fine mesh, which is accurate enough for smooth ones.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from multistate._arrays import Array
from multistate.engines.contract import Plan
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node, leaf
from multistate.model.definition import Entrants, Transition
from multistate.model.parameters import as_inputs

_MESH = (np.arange(400) + 0.5) / 400


def survival_law(name: str, *arguments: Any) -> Any:
    """A waiting time as a scipy distribution, from flexsurv's arguments."""
    written: tuple[Any, ...] = (name, *arguments)
    match written:
        case "exponential", rate:
            return stats.expon(scale=1 / rate)
        case "weibull", shape, scale:
            return stats.weibull_min(shape, scale=scale)
        case "gompertz", shape, rate:
            return stats.gompertz(rate / shape, scale=1 / shape)
        case "gamma", shape, rate:
            return stats.gamma(shape, scale=1 / rate)
        case "lognormal", mean, sd:
            return stats.lognorm(sd, scale=np.exp(mean))
        case "loglogistic", shape, scale:
            return stats.fisk(shape, scale=scale)
        case "gengamma", mu, sigma, q:
            return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))
    raise ValueError(name)


@dataclass(frozen=True)
class Outcomes:
    """One replicate of one strategy."""

    occupancy: Array  # by state, at the end
    flows: Array  # by flow, over the whole run
    amounts: Array  # by (outcome, person)


def simulate(plan: Plan, strategy: int = 0) -> Outcomes:
    """Run one strategy of a plan once."""
    world = _World(plan, strategy)
    if plan.grid:
        world.run_in_steps(float(plan.grid.step), plan.grid.weights())
    else:
        world.run_continuously(float(plan.until))
    occupancy = np.bincount(world.state, minlength=len(plan.model.states))
    return Outcomes(occupancy, world.flows, world.amounts)


class _World:
    """Everyone, as columns. `began` has the time at which each clock, and age 0, began."""

    def __init__(self, plan: Plan, strategy: int) -> None:
        self.plan, self.model = plan, plan.model
        self.random = np.random.default_rng(plan.seed)
        self.fixed = as_inputs(self.model, plan.values[0, strategy])
        self.state, self.now = np.zeros(0, int), np.zeros(0)
        self.values: dict[Node, Array] = {}
        self.began: dict[Node, Array] = {}
        self.amounts = np.zeros((len(self.model.outcomes), 0))
        self.flows = np.zeros(len(self.model.flows), int)
        population, columns = self.model.population, {}
        if register := population.register:
            rows = self.random.choice(
                len(register.weights), plan.size, p=register.weights / register.weights.sum()
            )
            columns = {
                leaf("column", name): cells[rows] for name, cells in register.columns.items()
            }
        placed = np.repeat(list(population.counts), list(population.counts.values())).astype(int)
        self._join(population.entrants, np.zeros(plan.size), columns, placed)
        everyone = np.arange(plan.size)
        for index, outcome in enumerate(self.model.outcomes):
            self.amounts[index] += self._read(outcome.initial.node, everyone, 0.0)

    def run_in_steps(self, step: float, weights: Array) -> None:
        for point, weight in enumerate(weights):
            start = point * step
            groups = [
                np.flatnonzero(self.state == state) for state in range(len(self.model.states))
            ]
            self.fixed |= {leaf("count", state): len(who) for state, who in enumerate(groups)}
            for state, who in enumerate(groups):
                for index, outcome in enumerate(self.model.outcomes):
                    if state in outcome.states:
                        amount = self._worth(index, outcome.states[state].node, who, start)
                        self.amounts[index, who] += weight * step * amount
                if point < len(weights) - 1 and len(who) and self.model.exits(state):
                    chances = self._chances(state, who, start, step).cumsum(axis=0)
                    taken = (self.random.random(len(who)) >= chances).sum(axis=0)
                    for index, transition in enumerate(self.model.exits(state)):
                        self._move(transition, who[taken == index], start + step)
            for arrival in self.model.arrivals if point < len(weights) - 1 else ():
                rate = evaluate(arrival.rate.node, self.fixed | {nodes.TIME: start + step / 2})
                times = np.full(self.random.poisson(rate * step), start + step)
                self.flows[self.model.flows.index(arrival.name)] += len(times)
                self._join(arrival.entrants, times)

    def run_continuously(self, until: float) -> None:
        for arrival in self.model.arrivals:
            rates = evaluate(arrival.rate.node, self.fixed | {nodes.TIME: _MESH * until})
            counts = self.random.poisson(np.broadcast_to(rates, _MESH.shape) * until / len(_MESH))
            jitter = self.random.uniform(-0.5, 0.5, counts.sum()) / len(_MESH)
            self.flows[self.model.flows.index(arrival.name)] += counts.sum()
            self._join(arrival.entrants, (_MESH.repeat(counts) + jitter) * until)
        while (self.now < until).any():
            state = self.state[np.argmin(self.now)]
            who = np.flatnonzero((self.state == state) & (self.now < until))[:5_000]
            exits, now = self.model.exits(state), self.now[who]
            times = np.array(
                [*(self._due(item, who, until) for item in exits), np.full(len(who), until)]
            )
            taken, end = times.argmin(axis=0), times.min(axis=0)
            for index, outcome in enumerate(self.model.outcomes):
                if state in outcome.states:
                    mesh = now + _MESH[:, None] * (end - now)
                    amounts = self._worth(index, outcome.states[state].node, who, mesh)
                    self.amounts[index, who] += amounts.mean(axis=0) * (end - now)
            self.now[who] = end
            for index, transition in enumerate(exits):
                self._move(transition, who[taken == index], end[taken == index])

    def _join(
        self,
        entrants: Entrants,
        times: Array,
        columns: dict[Node, Array] | None = None,
        placed: Array | None = None,
    ) -> None:
        size = len(times)
        draws = nodes.leaves((item.node for item in entrants.expressions()), "uniform")
        inputs = self.fixed | (columns or {}) | {draw: self.random.random(size) for draw in draws}

        def column(node: Node) -> Array:
            return np.broadcast_to(evaluate(node, inputs), size)

        shares = np.cumsum([column(share.node) for share in entrants.shares.values()], axis=0)
        state = np.array(list(entrants.shares))[
            (self.random.random(size) >= shares[:-1]).sum(axis=0)
        ]
        if placed is not None:
            state[: len(placed)] = placed
        inputs[nodes.STATE] = state
        values = {
            leaf("attr", name): column(item.node) for name, item in entrants.attributes.items()
        }
        began = {nodes.DURATION: times - column(entrants.duration.node)}
        for name in self.model.clocks:
            began[leaf("clock", name)] = times - column(
                entrants.clocks.get(name, entrants.duration).node
            )
        if nodes.AGE in values:
            began[nodes.AGE] = times - values.pop(nodes.AGE) * self.model.year
        for store, new in ((self.values, values), (self.began, began)):
            store.update({key: np.append(store.get(key, []), value) for key, value in new.items()})
        self.state, self.now = np.append(self.state, state), np.append(self.now, times)
        self.amounts = np.pad(self.amounts, ((0, 0), (0, size)))

    def _read(self, node: Node, who: Array, time: Any) -> Array:
        state = self.state[who]
        inputs = self.fixed | {key: values[who] for key, values in self.values.items()}
        inputs |= {nodes.TIME: time, nodes.STATE: state}
        for clock, began in self.began.items():
            inputs[clock] = np.round(time - began[who], 10) / (
                self.model.year if clock is nodes.AGE else 1
            )
            if clock.op == "clock":
                inputs[clock] = inputs[clock] * np.isin(state, list(self.model.clocks[clock.value]))
        return evaluate(node, inputs) + np.zeros(np.broadcast(time, who).shape)

    def _worth(self, outcome: int, amount: Node, who: Array, time: Any) -> Array:
        rate = evaluate(self.model.outcomes[outcome].discount.node, self.fixed)
        return self._read(amount, who, time) * (1 + rate) ** (-time / self.model.year)

    def _move(self, transition: Transition, who: Array, time: Any) -> None:
        for index, outcome in enumerate(self.model.outcomes):
            if amount := outcome.transitions.get(transition.name):
                self.amounts[index, who] += self._worth(index, amount.node, who, time)
        self.flows[self.model.flows.index(transition.name)] += len(who)
        for name, states in self.model.clocks.items():
            began, is_running = (
                self.began[leaf("clock", name)],
                np.isin(self.state[who], list(states)),
            )
            began[who] = np.where(is_running, began[who], time)
        self.state[who], self.began[nodes.DURATION][who] = transition.target, time

    def _wait(self, transition: Transition, who: Array, time: Any) -> tuple[Any, Array]:
        """The law of a wait (for a fixed one, its length), and its clock at `time`."""
        assert transition.wait is not None
        entry = np.maximum(self.began[nodes.DURATION][who], 0)
        arguments = [self._read(node, who, entry) for node in transition.wait.arguments]
        clock = self._read(transition.value.node, who, time)
        clock = clock * (self.model.year if transition.value.node is nodes.AGE else 1)
        is_fixed = transition.wait.name == "fixed"
        return arguments[0] if is_fixed else survival_law(transition.wait.name, *arguments), clock

    def _rate(self, transition: Transition, who: Array, time: Any) -> Array:
        value = self._read(transition.value.node, who, time)
        if transition.kind == "rate":
            return value
        others = self.model.exits(self.state[who[0]])
        summed = np.maximum(sum(self._read(item.value.node, who, time) for item in others), 1e-300)
        return value / summed * -np.log1p(-summed) / float(self.model.cycle or 1)

    def _chances(self, state: int, who: Array, start: float, step: float) -> Array:
        exits = self.model.exits(state)
        if exits[0].kind == "prob" and self.plan.step == self.model.cycle:
            return np.array([self._read(item.value.node, who, start) for item in exits])
        hazards, is_due = np.zeros((2, len(exits), len(who)))
        for index, transition in enumerate(exits):
            if transition.wait is None:
                hazards[index] = step * self._rate(transition, who, start + step / 2)
                continue
            law, clock = self._wait(transition, who, start)
            if transition.wait.name == "fixed":
                is_due[index] = (clock + step >= law - 1e-9) & ~is_due.any(axis=0)
            else:
                hazards[index] = np.minimum(law.logsf(clock) - law.logsf(clock + step), 700)
        summed = np.maximum(hazards.sum(axis=0), 1e-300)
        return hazards / summed * -np.expm1(-summed) + is_due * np.exp(-summed)

    def _due(self, transition: Transition, who: Array, until: float) -> Array:
        now, chance = self.now[who], self.random.random(len(who))
        if transition.wait:
            law, clock = self._wait(transition, who, now)
            reading = law if transition.wait.name == "fixed" else law.isf(chance * law.sf(clock))
            return now + np.maximum(reading - clock, 0)
        width = (until - now) / len(_MESH)
        hazards = self._rate(transition, who, now + _MESH[:, None] * (until - now)) * width
        left = -np.log(chance) - (hazards.cumsum(axis=0) - hazards)
        passed = np.clip(left / np.maximum(hazards, 1e-200), 0, 1).sum(axis=0)
        return np.where(passed < len(_MESH), now + passed * width, np.inf)
