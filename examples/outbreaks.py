"""Policies against influenza and smallpox in a synthetic Sweden, with curves and maps.

Run it as `python examples/outbreaks.py OUT`.
"""

import argparse
from pathlib import Path

import multistate as ms


def main(out: Path, size: int, replicates: int) -> None:
    """Print a table for each disease, and write it and the figures to `out`."""
    out.mkdir(parents=True, exist_ok=True)
    sweden = ms.contact.Population.synthetic(size)
    for disease in ("influenza", "smallpox"):
        outbreak = ms.contact.run(ms.example(disease), sweden, replicates=replicates, seed=1)
        table = ms.cea(outbreak.result).table[["cost", "cost_se", "effect", "effect_se", "status"]]
        rates = outbreak.attack_rates().groupby("strategy", observed=True)["attack_rate"]
        table.insert(0, "attack_rate", rates.mean())
        print(
            f"\n{disease}: cost in euros and effect in QALYs, per person",
            table.round(4).to_string(),
            sep="\n",
        )
        table.to_csv(out / f"{disease}.csv")
        outbreak.plot().savefig(out / f"{disease}_curves.png", dpi=80)
        outbreak.map().savefig(out / f"{disease}_map.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for the tables and figures")
    parser.add_argument("--size", type=int, default=1_000_000)
    parser.add_argument("--replicates", type=int, default=4)
    main(**vars(parser.parse_args()))
