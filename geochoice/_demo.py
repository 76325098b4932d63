"""``geochoice demo``: the main job from end to end, on the simulated town."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import pandas as pd

import geochoice as gc
from geochoice._errors import withheld
from geochoice.io.atomic import replacing


def run(folder: Path = Path("geochoice-demo"), say: Callable[[str], None] = print) -> None:
    """Fit the town's parcels, print the fit beside the truth, check it, and write a GeoPackage and a map."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise gc.InputError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Choose another folder."
        ) from error

    parcels = gc.datasets.town()
    truth = gc.datasets.town_truth()["built"]
    layer = folder / "town.gpkg"
    page = folder / "town.html"
    if (layer.exists() or page.exists()) and not _holds_a_fit(layer, parcels):
        raise gc.InputError(
            f"{str(folder)!r} has a town.gpkg or town.html that the demo did not write. Choose another folder."
        )
    tolerance = truth["weights"]["tolerance"]
    say(
        f"Which of a simulated town's {len(parcels):,} parcels are built on? Parcels within {tolerance} m "
        "are neighbors.\nFitting a spatial lag probit with a regional field.\n",
    )
    fit = gc.probit(truth["formula"], parcels, lag=f"queen:{tolerance}", field=True)
    say(str(fit.summary()))
    _print_table(
        say, "Estimates beside the truth that the town was drawn from", _beside(fit.tidy(), truth["params"])
    )
    checks = fit.check()
    _print_table(say, "Does this model suit these data?", checks.drop(columns="advice"))
    for advice in filter(None, checks["advice"].dropna()):
        say(advice)
    impacts = fit.impacts()[["direct", "indirect", "total"]]
    _print_table(
        say, "Average impacts on the probability: on the parcel itself, on others, and in all", impacts
    )

    fit.to_file(layer, overwrite=True)
    with replacing(page, overwrite=True) as draft:
        fit.explore("prob", tooltip=["area", "zoning", "station_km", "slope"], title="Simulated town").save(
            draft
        )
    say(f"\nWrote {layer}: the parcels with their fitted probabilities.")
    say(f"Wrote {page}: a map to open in a browser.")


def _holds_a_fit(path: Path, parcels: pd.DataFrame) -> bool:
    """Whether the file is from an earlier run, and so may be replaced."""
    try:
        with withheld():
            found = gc.read_layer(path, layer="town")
    except gc.InputError:
        return False
    return len(found) == len(parcels) and {*parcels, "prob"} <= {*found}


def _beside(tidy: pd.DataFrame, params: dict[str, float]) -> pd.DataFrame:
    table = tidy[["estimate", "conf_low", "conf_high"]].set_axis(["estimate", "[0.025", "0.975]"], axis=1)
    table.insert(0, "truth", pd.Series(params))
    return table


def _print_table(say: Callable[[str], None], heading: str, table: pd.DataFrame) -> None:
    say(
        f"\n{heading}\n{table.rename_axis(None).to_string(float_format='{:.3f}'.format, col_space=9, na_rep='')}"
    )
