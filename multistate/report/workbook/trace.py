"""One strategy's sheets: who starts where, the trace of each cycle, and the totals."""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import accumulate

import numpy as np

from multistate.compiler.lowering import T
from multistate.engines.contract import Plan
from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, SIZE, TIME, ZERO, Node, apply, leaf
from multistate.model.amounts import discounting
from multistate.model.branches import SHARE_ROUNDING
from multistate.model.definition import ROUNDING, Outcome
from multistate.report.workbook.blocks import Block, across, blocks_read, reads_lags, whole
from multistate.report.workbook.cohorts import Cohort, Cohorts, Link
from multistate.report.workbook.layout import CHECKS, START
from multistate.report.workbook.reading import Reader
from multistate.report.workbook.values import fill_in_turn


class Trace:
    """`totals` has the formula of each outcome but the sums. All `checks` must hold."""

    def __init__(self, plan: Plan, reader: Reader) -> None:
        self._plan, self._reader, self._sheets = plan, reader, reader.sheets
        self._process, self._book = reader.process, reader.sheets.book
        self._cohorts = Cohorts(reader.process, reader.plain)
        self._titles = {cohort: self._cohorts.title(cohort) for cohort in self._cohorts.all}
        self._outcomes = {i: x for i, x in enumerate(plan.model.outcomes) if not x.summands}
        self._people: dict[Cohort, Block] = {}  # for a tunnel, by cycle and lag
        self._chances: dict[tuple[Cohort, Link], Block] = {}
        self._flows: dict[tuple[Cohort, Link], Block] = {}
        self._falls: list[tuple[tuple[Cohort, Link], Block]] = []  # a partition's
        self._weight: Block | None = None
        self._counts: list[Block] = []  # none of which may be below 0
        first = len(self._book.blocks)
        starts, self.totals = self._start()
        if plan.until:
            self._cycle = reader.begin(has_tunnels=any(x.is_tunnel for x in self._titles))
            self._follow(starts)
            fill_in_turn([block for block in self._book.blocks[first:] if block.is_recurrent])
            for block in self._book.blocks[first:]:
                block.is_recurrent = False
            for index, outcome in self._outcomes.items():
                self.totals[outcome.name] += self._accrued(index, outcome)
        self.checks = list(self._checks())

    def _start(self) -> tuple[dict[Cohort, Node], dict[str, Node]]:
        """Each cohort's share of the starting people, and each outcome's amounts at time 0."""
        book, sheets, formula = self._book, self._sheets, self._reader.formula
        shares: dict[Cohort, Node] = defaultdict(lambda: ZERO)
        totals = {outcome.name: ZERO for outcome in self._outcomes.values()}
        for start in self._cohorts.starts:
            own = sheets.cut(formula(start.share), start.title)
            share = book.listed(START, (sheets.strategy, start.title), own)
            shares[start.cohort] += share.at()
            self._counts.append(share)
            for column, (index, outcome) in enumerate(self._outcomes.items(), share.column + 1):
                book.labels[START, 0, column] = f"{outcome.name} at once, for each"
                amount = sheets.cut(formula(start.amounts[index]), f"{outcome.name}, {start.title}")
                cell = book.add(Block(outcome.name, amount, START, share.row, column))
                totals[outcome.name] += ZERO if amount is ZERO else self._times(share, cell)
        return shares, totals

    def _follow(self, starts: dict[Cohort, Node]) -> None:
        sheets, model = self._sheets, self._plan.model
        time = self._reader.formula(self._process.readings[TIME])
        sheets.known(time, sheets.column(f"time ({model.time_unit}s)", time))
        for cohort, title in self._titles.items():
            people = sheets.blank(title, sheets.points, sheets.points * cohort.is_tunnel)
            people.is_recurrent, people.opening = True, starts[cohort]
            self._people[cohort] = people
            self._counts.append(people)
            self._reader.name_parts(cohort, title)
        if model.is_partitioned:
            self._partition(starts)
            return
        for people in self._people.values():
            self._book.add(people)
        self._add_states()
        inflows: dict[tuple[Cohort, bool], Node] = defaultdict(lambda: ZERO)
        for cohort in self._titles:
            for target, keeps_lag, people_before in self._leave(cohort):
                inflows[target, keeps_lag] += people_before
        for cohort, people in self._people.items():
            if cohort.is_tunnel:
                people.formula, people.entering = inflows[cohort, True], inflows[cohort, False]
            else:
                people.formula = inflows[cohort, False]

    def _add_states(self) -> None:
        """A column for each state that has several cohorts or a tunnel."""
        for state, name in enumerate(self._plan.model.states):
            own = [people for cohort, people in self._people.items() if cohort.state == state]
            total = nodes.total(across(people) if people.lags else people.at() for people in own)
            if total.op != "cell of":
                total = self._sheets.column(name if len(own) < 2 else f"{name}, in all", total).at()
            self._reader.cells[leaf("count", state)] = self._reader.cells[SIZE] * total

    def _leave(self, cohort: Cohort) -> Iterator[tuple[Cohort, bool, Node]]:
        """Add the chances and the moves of a cohort. Gives who comes to where, by the next row."""
        sheets, process, people = self._sheets, self._process, self._people[cohort]
        leaders, title = process.chances(cohort.state), self._titles[cohort]
        for edge in process.leaders[cohort.state] if not process.is_by_cycle(cohort.state) else ():
            hazard = process.step_hazard(edge) if edge.hazard else process.step_gathered(edge, T)
            if hazard is not ZERO:
                name = f"hazard of {edge.name} in the cycle, {title}"
                sheets.titles.setdefault(self._reader.formula(hazard, cohort), name)
        staying = ONE
        for link in cohort.links:
            formula = self._reader.formula(
                process.divided(link.edge, leaders[link.edge.leader]), cohort
            )
            if formula is ZERO:
                continue
            name = self._name(cohort, link)
            chance = self._quantity(f"chance of {name}", formula, steps=True)
            flow = sheets.column(f"people who take {name}", self._times(people, chance), steps=True)
            self._chances[cohort, link], self._flows[cohort, link] = chance, flow
            self._counts.append(flow)
            staying -= chance.at()
            moved = people.at(-1, -1) * chance.at(-1, -1) if link.keeps_lag else flow.at(-1)
            yield link.target, link.keeps_lag, moved
        if staying is ONE:
            yield cohort, cohort.is_tunnel, people.at(-1, -1)
        elif cohort.is_tunnel:
            stay = self._quantity(f"chance of staying in {title}", staying, steps=True)
            yield cohort, True, people.at(-1, -1) * stay.at(-1, -1)
        else:
            left = people.at() - nodes.total(
                self._flows[x].at() for x in self._flows if x[0] is cohort
            )
            self._counts.append(sheets.column(f"people who stay in {title}", left, steps=True))
            yield cohort, False, self._counts[-1].at(-1)

    def _name(self, cohort: Cohort, link: Link) -> str:
        edge, states = link.edge, self._plan.model.states
        name = edge.name.strip()
        if len(endings := self._process.endings(edge)) > 1:
            way = endings.index(self._process.exits[edge.source].index(edge)) + 1
            name += f" (way {way}, to {states[edge.target]})"
        title = self._titles[cohort]
        return name if name.startswith(f"{title}_to_") else f"{name}, from {title}"

    def _partition(self, starts: dict[Cohort, Node]) -> None:
        """Each starting group's curves, and the shares between them."""
        for cohort in [cohort for cohort, share in starts.items() if share is not ZERO]:
            chain = [cohort]
            while chain[-1].state < len(self._plan.model.states) - 1:
                chain.append(chain[-1].links[0].target)
            curves = [self._curve(cohort, x.links[0]) for x in chain[:-1]]
            capped = list(accumulate((x.at() for x in reversed(curves)), nodes.lesser))[::-1]
            titles = (f"{x.title}, capped by later curves" for x in curves)
            kept = [
                self._sheets.column(*x) for x in zip(titles, capped[:-1], strict=False)
            ] + curves[-1:]
            bounds = [ZERO, *(x.at() for x in kept), ONE]
            for member, low, high in zip(chain, bounds, bounds[1:], strict=False):
                self._people[member].formula += starts[cohort] * (high - low)
            for member, curve in zip(chain, kept, strict=False):
                fall, key = starts[cohort] * (curve.at() - curve.at(1)), (member, member.links[0])
                name = f"{member.links[0].edge.name}, of {self._titles[cohort]}"
                self._falls.append((key, self._sheets.column(name, fall, steps=True)))
        for people in self._people.values():
            people.opening, people.is_recurrent = None, False
            self._book.add(people)
        self._add_states()

    def _curve(self, cohort: Cohort, link: Link) -> Block:
        edge, sheets = link.edge, self._sheets
        title = f"curve of {self._plan.model.states[edge.source]}, for {self._titles[cohort]}"
        if edge.wait:
            return sheets.column(
                title, self._reader.formula(apply("exp", -edge.cumulative(T)), cohort)
            )
        formula = self._reader.formula(self._process.step_hazard(edge), cohort)
        hazard = sheets.column(f"hazard in the cycle, {title}", formula, steps=True)
        curve = sheets.blank(title, sheets.points)
        curve.opening, curve.formula = ONE, curve.at(-1) * apply("exp", -hazard.at(-1))
        fill_in_turn([self._book.add(curve)])
        return curve

    def _accrued(self, index: int, outcome: Outcome) -> Node:
        """Add an outcome's columns. Gives the formula for all but its amounts at time 0."""
        sheets, process, formula = self._sheets, self._process, self._reader.formula
        name, last = outcome.name, sheets.points - 1
        discount = sheets.column(f"{name}: discount", self._discount(outcome))
        in_states = at_the_end = on_moves = total = ZERO
        for cohort, people in self._people.items():
            title = self._titles[cohort]
            if (amount := formula(process.amounts[cohort.state][index], cohort)) is not ZERO:
                each = self._quantity(
                    f"{name} for each {self._plan.model.time_unit} in {title}", amount
                )
                in_states += self._times(people, each)
            if (amount := formula(process.finals[cohort.state][index], cohort)) is not ZERO:
                at_the_end += self._times(
                    people, self._quantity(f"{name} at the end, {title}", amount)
                )
        for cohort, link, movers in self._movers():
            if (amount := formula(link.edge.amounts[index], cohort, later=1)) is not ZERO:
                each = self._quantity(f"{name} for {self._name(cohort, link)}", amount, steps=True)
                tunnel = (self._people[cohort], self._chances[cohort, link]) if each.lags else ()
                on_moves += self._times(*tunnel, each) if each.lags else movers * each.at()
        if in_states is not ZERO:
            plain = sheets.column(f"{name} in states", in_states * self._weights().at())
            total += whole(
                "SUM", sheets.column(f"{plain.title}, discounted", plain.at() * discount.at())
            )
        if on_moves is not ZERO:
            plain = sheets.column(f"{name} of the cycle's moves and events", on_moves, steps=True)
            worth = sheets.column(
                f"{plain.title}, discounted", plain.at() * discount.at(1), steps=True
            )
            total += whole("SUM", worth)
        if at_the_end is not ZERO:
            is_last = apply("eq", self._cycle.at(), last)
            final = nodes.where(is_last, at_the_end * discount.at(), 0)
            total += whole("SUM", sheets.column(f"{name} at the end, discounted", final))
        return total

    def _movers(self) -> Iterator[tuple[Cohort, Link, Node]]:
        """The people who take each exit. A partition's schedule is for all who are there."""
        for (cohort, link), flow in (*self._flows.items(), *self._falls):
            yield cohort, link, flow.at()
        for cohort in self._titles if self._plan.model.is_partitioned else ():
            yield from (
                (cohort, x, self._people[cohort].at(1)) for x in cohort.links if x.edge.coming
            )

    def _discount(self, outcome: Outcome) -> Node:
        reader, years = self._reader, self._process.readings[TIME] / self._plan.model.year
        if outcome.later_discounts:
            return reader.formula(apply("exp", -discounting(outcome, years)))
        rate = reader.cells.get(leaf("discount", outcome.name)) or reader.formula(
            outcome.discount.node
        )
        return 1 / (1 + rate) ** reader.formula(years)

    def _weights(self) -> Block:
        """The time that each point stands for, by the rule for counting."""
        if self._weight is None:
            grid = self._plan.grid
            assert grid is not None
            self._weight = self._sheets.blank(
                f"time counted ({grid.counting})", self._sheets.points
            )
            self._weight.values[:, 0] = grid.weights() * float(grid.step)
            place = (self._weight.sheet, self._weight.column)
            for row, weight in enumerate(self._weight.values[:, 0].tolist(), self._weight.row):
                self._book.labels[place[0], row, place[1]] = weight
        return self._weight

    def _quantity(self, title: str, formula: Node, *, steps: bool = False) -> Block:
        """A column of the trace, unless it changes along a tunnel."""
        if reads_lags(formula):
            return self._sheets.put(title, formula, steps=steps)
        return self._sheets.column(title, formula, steps=steps)

    def _times(self, people: Block, *factors: Block) -> Node:
        """Some people times what each of them has, which need only exist where there is anyone."""
        along, plain = ([x for x in factors if bool(x.lags) == y] for y in (True, False))
        count = across(people, *along) if people.lags else people.at()
        product = reduce(Node.__mul__, (x.at() for x in plain), count)
        return (
            nodes.where(count, product, 0)
            if any(np.isnan(x.values).any() for x in plain)
            else product
        )

    def _checks(self) -> Iterator[Block]:
        """What would make a run refuse other values of the parameters."""
        sheets, strategy = self._sheets, self._sheets.strategy
        for block in self._counts:
            least = whole("MIN", block) if block.cycles else block.at()
            yield self._book.listed(
                CHECKS, (strategy, f"{block.title}: none below 0"), least >= -ROUNDING
            )
        starts = nodes.total(x.at() for x in self._counts if x.sheet == START)
        adds_up = sheets.cut(apply("abs", starts - 1) <= SHARE_ROUNDING, "starting shares")
        yield self._book.listed(CHECKS, (strategy, "The starting shares add up to 1"), adds_up)
        for number, guard in enumerate(self._reader.plain.guards, 1):
            title = f"Condition {number} on the parameters"
            formula = sheets.cut(nodes.substitute(guard, self._reader.cells), title)
            if any(x.cycles or x.lags for x in blocks_read(formula)):
                formula = whole("MIN", sheets.put(title, formula))
            yield self._book.listed(CHECKS, (strategy, title), formula)
