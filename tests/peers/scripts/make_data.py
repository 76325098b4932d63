"""Draws ``results/simulated.csv``. From ``tests/``: ``python -m peers.scripts.make_data``."""

import numpy as np
import pandas as pd
from peers import stored

import geochoice as gc

SIZE = 600
GROUPS = 40


def simulate():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "east": generator.uniform(500_000, 501_000, SIZE).round(2),
            "north": generator.uniform(4_000_000, 4_001_000, SIZE).round(2),
            "x": generator.normal(size=SIZE).round(3),
            "z": generator.uniform(-2, 2, SIZE).round(3),
            "zone": generator.choice(list("abc"), SIZE),
            "group": generator.integers(GROUPS, size=SIZE),
        }
    )
    line = (0.2 + 0.8 * table["x"] - 0.5 * table["z"]).to_numpy()
    curve = 0.5 * table["x"] + np.sin(2 * table["z"])
    effects = generator.normal(0, 0.7, GROUPS)[table["group"]]
    multiplier = np.linalg.inv(np.eye(SIZE) - 0.5 * stored.nearest(table))

    def noise():
        return generator.normal(size=SIZE)

    latent = {
        "plain": line + 0.4 * (table["zone"] == "b") + noise(),
        "lagged": multiplier @ (line + noise()),
        "correlated": line + multiplier @ noise(),
        "grouped": line + effects + noise(),
        "curved": curve + noise(),
    }
    for name, values in latent.items():
        table[name] = values.round(3)
        table[f"is_{name}"] = (values > 0).astype(int)
    table["grade"] = pd.cut(line + noise(), [-np.inf, -0.4, 0.8, np.inf], labels=["low", "mid", "high"])
    utilities = np.c_[np.zeros(SIZE), line, 0.5 * table["z"]] + generator.gumbel(size=(SIZE, 3))
    table["use"] = np.array(["farm", "house", "shop"])[utilities.argmax(axis=1)]
    return table


def smooth_basis(table):
    """The penalized columns of ``s(z)``, each as the draw of a model with that coefficient alone and no noise."""
    names = gc.tobit("curved ~ s(z)", table, left=None).params.index
    columns = {}
    for number in range(1, 11):
        params = dict.fromkeys(names, 0.0) | {f"s(z)[{number}]": 1.0, "sigma": 1e-12}
        columns[f"b{number}"] = gc.simulate.tobit("s(z)", table, params, left=None, seed=0)
    return pd.DataFrame(columns).round(7)


if __name__ == "__main__":
    table = simulate()
    table.to_csv(stored.FOLDER / "simulated.csv", index=False)
    smooth_basis(table).to_csv(stored.FOLDER / "smooth_basis.csv", index=False)
