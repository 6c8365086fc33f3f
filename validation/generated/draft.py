"""What every generator of models does: make seeded choices, and note the features chosen."""

from random import Random


class Draft:
    """A model being written. `rows` is the text of its population file, if it has one."""

    def __init__(self, seed: int) -> None:
        self.chance, self.rows = Random(seed), ""
        self.features: set[str] = set()

    def maybe(self, feature: str, chance: float) -> bool:
        """Whether to use a feature."""
        if used := self.chance.random() < chance:
            self.features.add(feature)
        return used

    def one(self, *features: str) -> str:
        """One of some features; an empty name stands for none."""
        feature = self.chance.choice(features)
        self.features |= {feature} - {""}
        return feature

    def number(self, low: float, high: float) -> float:
        """A number that is uniform on the log scale."""
        return float(f"{low * (high / low) ** self.chance.random():.3g}")
