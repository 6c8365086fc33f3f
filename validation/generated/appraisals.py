"""Models as appraisals write them, whose plain forms the compiler can treat specially.

Each hazard is a personal factor times one simple shape, amounts are linear or banded in age, and
mortality comes from a life table. Bands, jumps and output times all fall on multiples of one width,
so the oracle can give people a continuous age.
"""

from math import exp
from typing import Any

from validation.generated import terms
from validation.generated.draft import Draft

_IN_TIME = {
    "plain constant": "1",
    "life table": "life(age, sex) / life(60, 'female')",
    "exp of age": "exp(0.04 * (age - 60))",
    "exp of time": "exp(0.3 - 0.9 * time / {T})",
    "plain power of age": "(age / 60) ** 2.5",
    "power of time": "(0.5 + time / {T}) ** 1.5",
}
_IN_DURATION = {
    "exp of duration": "2 * exp(-2 * duration / {T})",
    "power of duration": "3 * (duration / {T}) ** 2",
    "bands of duration": "by_stay(duration / year)",
    "duration times date": "2 / (1 + duration / {T}) * exp(0.5 * time / {T})",
}
_AMOUNTS = {
    "plain amount": "1",
    "amount linear in age": "(0.95 - 0.003 * (age - 40))",
    "amount quadratic in age": "(0.95 + 0.0003 * age - 0.00003 * age ** 2)",
    "amount by bands of age": "(1 + life(age, sex))",
    "amount linear in time": "(1 + time / {T})",
}


class Appraisal(Draft):
    """Well, ill, worse and dead, in years."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.features.add("appraisal")
        self.bands = self.chance.choice([4, 8, 20])
        self.until = self.chance.choice([10, 20, 40])
        self.width = self.until / self.bands
        self.by_person = "1"

    def write(self) -> dict[str, Any]:
        """Every section."""
        population = self.population()
        is_alike = not {"age across bands", "continuous risk"} & self.features
        is_long = is_alike and self.maybe("long tunnel", 0.6)
        step = self.until / self.chance.choice([80, 130] if is_long else [10, 20, 40])
        between = self.width * self.chance.randrange(self.bands)
        model = {
            "states": ["well", "ill", "worse", "dead"],
            "cycle": step,
            "parameters": {"effect": 1.2, "share": 0.2, "stretch": 1.1, "price": 900, "treated": 0},
            "tables": self.tables(),
            "population": population,
            "transitions": self.transitions(step),
            "outcomes": self.outcomes(),
            "run": {
                "until": self.until,
                "step": step,
                "times": sorted({0, between, self.until}),
                "counting": self.one("trapezoid", "start", "end", "simpson", "points"),
            },
        }
        if is_alike and self.maybe("strategies", 0.5):
            changes = {"treated": 1, "effect": "0.6 * effect"}
            model["strategies"] = {"usual": {}, "treat": {"parameters": changes}}
        return model

    def term(self, choices: dict[str, str], **given: str) -> str:
        """One of some pieces, with its numbers filled in."""
        return choices[self.one(*choices)].format(T=self.until, **given)

    def population(self) -> dict[str, Any]:
        """People who may each have an age, and a sex or a risk."""
        attributes: dict[str, Any] = {"age": 60 + 0.3 * self.width, "sex": "'female'"}
        if self.maybe("age across bands", 0.5):
            low, high = 60 - 0.7 * self.width, 60 + self.width
            attributes["age"] = self.chance.choice(
                [f"uniform({low}, {high})", f"normal(60, {self.width}, low={low}, high={high})"]
            )
        variety = self.one("", "", "two sexes", "continuous risk")
        if variety == "two sexes":
            attributes["sex"] = "choice(['male', 'female'])"
            self.by_person = "(1.4 if sex == 'male' else 0.8)"
        elif variety:
            attributes["risk"], self.by_person = "normal(0, 0.3)", "exp(risk)"
        shares = {"well": "1 - share", "ill": "share"}
        return {"size": 1000, "attributes": attributes, "state": shares}

    def tables(self) -> dict[str, Any]:
        """A life table whose last band some people reach, and bands of the length of a stay."""
        level = self.number(0.1, 0.4) / self.until
        life = [
            [60 + band * self.width, sex, round(factor * level * exp(2 * band / self.bands), 6)]
            for band in range(-1, self.bands + 1)
            for sex, factor in (("male", 1.5), ("female", 1))
        ]
        stays = [[band * self.width, self.number(0.4, 3)] for band in range(3)]
        return {
            "life": {"keys": ["age", "sex"], "rows": life},
            "by_stay": {"keys": ["stay"], "rows": stays},
        }

    def rate(self, shapes: dict[str, str]) -> str:
        """A hazard whose sum over the run is about 1."""
        level, shape = self.number(0.5 / self.until, 1.5 / self.until), self.term(shapes)
        if self.by_person == "exp(risk)" and shape.startswith("exp("):
            return f"{level} * exp(risk + {shape.removeprefix('exp(')}"
        return f"{level} * {self.by_person} * {shape}"

    def transitions(self, step: float) -> dict[str, Any]:
        """A chain of states, in which only a Markov model never reads the time since entry."""
        rates = {
            "onset": ("well", "ill", f"effect * {self.rate(_IN_TIME)}"),
            "decline": ("ill", "worse", f"{self.rate(_IN_TIME)} / stretch"),
            "death": (["well", "ill", "worse"], "dead", "life(age, sex)"),
        }
        if self.maybe("transition matrix", 0.2):
            return {
                name: {"from": a, "to": b, "prob": f"0.5 * to_prob(2 * {rate}, {step})"}
                for name, (a, b, rate) in rates.items()
            }
        moves = {name: {"from": a, "to": b, "rate": rate} for name, (a, b, rate) in rates.items()}
        tunnels = {"decline": ("ill", "worse"), "failure": ("worse", "dead")}
        for name, (source, target) in self.chance.sample(
            list(tunnels.items()), self.chance.choice([1, 1, 2])
        ):
            moves[name] = {"from": source, "to": target}
            if self.chance.random() < 0.5:
                moves[name]["rate"] = f"{self.rate(_IN_DURATION)} / stretch"
            else:
                mean = f"{self.until / 2} * stretch / {self.chance.choice(['1', self.by_person])}"
                moves[name]["after"] = self.term(terms.SMOOTH_WAITS | terms.OTHER_WAITS, mean=mean)
        return moves

    def outcomes(self) -> dict[str, Any]:
        """A cost and a benefit."""
        utility = self.term(_AMOUNTS)
        cost = {
            "discount": self.chance.choice([0, 0.035]),
            "states": {"well": "300 * treated", "ill": f"price * {self.term(_AMOUNTS)}"},
            "transitions": {"onset": f"5 * price * {self.term(_AMOUNTS)}"},
        }
        states = {"well": utility, "ill": f"0.8 * {utility}", "worse": 0.4}
        return {"cost": cost, "benefit": {"discount": 0.035, "states": states}}
