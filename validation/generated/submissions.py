"""Models with curves, schedules, branches, matrices and partitions.

The oracle takes these as the limit of ever shorter steps. So all that jumps or falls due does so on
an eighth of the run, and every curve is smooth from its start.
"""

from math import log
from typing import Any

from validation.generated import terms
from validation.generated.draft import Draft

_SHAPES = {
    "sine": "(1.2 + sin(2 * pi * time / {T}))",
    "cosine": "(1.5 + cos(5 * time / {T}))",
    "normal_cdf": "2 * normal_cdf(2 * time / {T} - 1)",
    "interpolated table": "line(time)",
    "table of parameters": "graded(level)",
    "round and ceil": "(round(0.4 + level) + ceil(0.3 * level + 0.1)) / 2",
    "hazard()": "hazard(weibull(shape=2, scale={T}), time + {T} / 4) * {T}",
    "survival()": "2 * survival(cure(exponential(rate=2 / {T}), share), time)",
}


class Submission(Draft):
    """Well, ill, treated and dead."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.features.add("submission")
        self.until = self.chance.choice([4, 8, 24])
        self.curves: dict[str, Any] = {}
        self.branches: dict[str, Any] = {}

    def write(self) -> dict[str, Any]:
        """Every section."""
        until, step = self.until, self.until / self.chance.choice([5, 8, 12, 16])
        attributes = {"age": 60, "level": "choice([0, 1], [2, 1])"}
        self.curves["spare"] = f"exponential(rate=1 / {until})"
        model: dict[str, Any] = {
            "states": ["well", "ill", "treated", "dead"],
            "cycle": step,
            "parameters": {"effect": 1.2, "share": 0.2, "gap": self.eighths(1, 3), "price": 900},
            "tables": {
                "line": {
                    "keys": ["t"],
                    "interpolate": "t",
                    "rows": [[0, 0.5], [self.eighths(1, 6), "2 * effect"], [until, 1]],
                },
                "graded": {"keys": ["level"], "rows": [[0, "effect"], [1, 2], [2, "3 * share"]]},
            },
            "population": {"size": 1000, "attributes": attributes},
            "curves": self.curves,
            "run": {
                "until": until,
                "step": step,
                "times": [0, self.eighths(1, 7), until],
                "counting": self.one("trapezoid", "start", "end"),
            },
        }
        if self.maybe("partition", 0.15):
            overall = self.named(self.curve(2))
            later = self.named(f"add_hazard({overall}, {0.5 / until})")
            model["partition"] = {
                "well": self.named(f"hazard_ratio({later}, 1 + effect)"),
                "ill": later,
                "treated": overall,
            }
        else:
            model |= self.moves(model["population"], step)
        if self.maybe("strategies", 0.3):
            changes = {"effect": 0.7, "gap": self.eighths(1, 3)}
            model["strategies"] = {"usual": {}, "other": {"parameters": changes}}
        outcomes = self.outcomes(model)
        if self.maybe("sum", 0.4):
            outcomes["care"] = {
                "discount": 0.015,
                "states": {"ill": f"price * (age - 59) / {until}"},
            }
            outcomes["all"] = {"sum": ["cost", "care"]}
        if self.maybe("heemod's counting", 0.25):
            model["run"]["counting"] = "heemod"
        return model | {"outcomes": outcomes}

    def eighths(self, least: int, most: int) -> float:
        """Some eighths of the run."""
        return self.chance.randint(least, most) * self.until / 8

    def named(self, curve: str) -> str:
        """A new name for a curve."""
        self.curves[name := f"curve_{len(self.curves)}"] = curve
        return name

    def closed(self, depth: int) -> str:
        """A curve in which nothing runs."""
        until, time = self.until, self.eighths(1, 4)
        plain = ("family", "weibull_ph", "piecewise", "table of survival", "spline")
        kind = self.one(
            *plain, *("join", "mix", "cure", "accelerate", "steady ratio") * (2 * depth)
        )
        if kind == "family":
            return self.chance.choice(list(terms.SMOOTH_WAITS.values())).format(
                mean=f"{until} / (1 + level)"
            )
        if kind == "table of survival":
            rows = [[0, 1], [time, 0.8], [time + until / 8, 0.8], [2 * until, 0.2]]
            self.curves[name := f"curve_{len(self.curves)}"] = {"rows": rows}
            return name
        if kind == "spline":
            knots = [log(until * x / 8) for x in (1, 3, 8)]
            scale = self.one("hazard", "odds")
            return f"spline(gamma=[{-2 * log(until)}, 2, 0.1], knots={knots}, scale='{scale}')"
        if kind in plain:
            rates = f"[{2 / until}, share / {until}]"
            return (
                f"piecewise(times=[0, {time}], rates={rates})"
                if kind == "piecewise"
                else f"weibull_ph(shape=2, scale=effect / {until**2})"
            )
        first, second = self.closed(depth - 1), self.closed(0)
        return {
            "join": f"join({first}, {time}, {second})",
            "mix": f"mix([{first}, {second}], [share, 1 - share])",
            "cure": f"cure({first}, share)",
            "accelerate": f"accelerate({first}, 2)",
            "steady ratio": f"hazard_ratio({first}, effect + level)",
        }[kind]

    def curve(self, depth: int) -> str:
        """Any curve."""
        inner, time = self.named(self.closed(depth)), self.eighths(1, 6)
        background = f"0.3 * exp((age - 60) / {self.until}) / {self.until}"
        return {
            "": inner,
            "waning": f"hazard_ratio({inner}, min(1, 0.5 + 0.5 * time / {time}))",
            "add_hazard": f"add_hazard({inner}, {background})",
            "at_least": f"at_least(hazard_ratio({inner}, 0.3), {3 / self.until} * (time > {time}))",
            "choice of curves": f"{inner} if level else spare",
        }[self.one("", "", "waning", "add_hazard", "at_least", "choice of curves")]

    def branch(self, *arms: str) -> str:
        """A new branch, which may lead to another."""
        first, *others = arms
        chance = self.chance.choice(
            ["share", "0.3 + 0.2 * level", f"0.2 + 0.5 * time / {self.until}"]
        )
        name = f"node_{len(self.branches)}"
        self.branches[name] = {}
        self.branches[name] = {
            first: chance,
            self.branch(*others) if others[1:] else others[0]: "rest",
        }
        return name

    def moves(self, population: dict[str, Any], step: float) -> dict[str, Any]:
        """Transitions, a matrix, branches and events."""
        until, shape = self.until, _SHAPES[self.one(*_SHAPES)].format(T=self.until)
        to = (
            self.branch("ill", *self.chance.sample(["treated", "stay", "dead"], 2))
            if self.maybe("move to a branch", 0.5)
            else "ill"
        )
        transitions = {
            "onset": {"from": "well", "to": to, "rate": f"{1 / until} * {shape}"},
            "decline": {"from": "ill", "to": "dead", "after": self.named(self.curve(1))},
        }
        found: dict[str, Any] = {"transitions": transitions, "events": self.events()}
        if self.maybe("wait to a branch", 0.3):
            transitions["decline"]["to"] = self.branch(
                "dead", self.chance.choice(["treated", "stay"])
            )
        if self.maybe("matrix", 0.3):
            row = {"treated": "rest", "well": f"share * {step / until}", "dead": step / until}
            found["matrix"] = {"treated": row}
        elif self.maybe("fixed wait to a branch", 0.5):
            wait = f"fixed({self.eighths(1, 3)})"
            transitions["finish"] = {
                "from": "treated",
                "to": self.branch("well", "dead"),
                "after": wait,
            }
        if self.maybe("start at a branch", 0.4):
            population["state"] = self.branch("ill", "treated", "well")
        if any(event.get("clock") == "unwell" for event in found["events"].values()):
            found["clocks"] = {"unwell": ["ill", "treated"]}
        return found | {"branches": self.branches}

    def events(self) -> dict[str, Any]:
        """Those that only set come first, and those that are only priced last."""
        events: dict[str, Any] = {}
        if self.maybe("set at a rate", 0.15):
            events["slip"] = {"rate": 1 / self.until, "set": {"level": 0}}
        if self.maybe("set on a move", 0.2):
            events["mark"] = {"on": "onset", "set": {"level": "choice([1, 2])"}}
        if self.maybe("scheduled set", 0.3):
            change = {"set": {"level": "min(level + 1, 2)"}, "when": "bernoulli(0.4)"}
            events["raise"] = {
                "from": ["well", "ill"],
                "at": [self.eighths(0, 2), "2 * gap + gap"],
                **change,
            }
        if self.maybe("screening", 0.5):
            first = 60 + self.eighths(-1, 2)
            timing = {
                "clock": "age",
                "first": first,
                "every": "gap",
                "last": first + self.eighths(1, 6),
            }
            events["screen"] = {
                "from": ["well", "ill"],
                "to": self.branch("treated", "stay"),
                **timing,
            }
        if self.maybe("dosing", 0.7):
            clock = self.one("duration", "duration", "time", "unwell")
            events["dose"] = {
                "from": "treated",
                "clock": clock,
                "first": self.chance.choice([0, 0, "gap"]),
                "every": self.eighths(1, 2),
                "most": 3,
            }
        return events

    def outcomes(self, model: dict[str, Any]) -> dict[str, Any]:
        """A cost with an amount for every flow, and a benefit."""
        flows = [f"leave_{x}" for x in model.get("partition", {})] + list(
            model.get("transitions", {})
        )
        flows += [f"{name}.{arm}" for name, arms in self.branches.items() for arm in arms]
        is_banded = self.maybe("bands of discount", 0.4)
        cost = {
            "discount": [[0, 0.06], [self.eighths(1, 6), 0.02]] if is_banded else 0.035,
            "transitions": {name: f"{self.number(0.1, 2)} * price" for name in flows},
            "events": {
                x: "price * (1 + level)" for x in ("screen", "dose") if x in model.get("events", {})
            },
        }
        final = {"well": "2 + level", "treated": 1} if self.maybe("final", 0.5) else {}
        return {
            "cost": cost,
            "benefit": {"states": {"well": 1, "ill": "0.8 - 0.1 * level"}, "final": final},
        }
