"""Outcomes drawn from the choice models."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geochoice._errors import InputError, Option, check_choice, listing
from geochoice._typing import Array, GraphLike, Seed
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.observations import Observations
from geochoice.design.time.history import Timing
from geochoice.design.tree import Nested, Tree, leaves
from geochoice.families.base import Family
from geochoice.families.censored import Censored
from geochoice.families.counts import Binomial, Poisson
from geochoice.families.counts.base import Counts
from geochoice.families.counts.reading import size_column
from geochoice.families.likelihood import Likelihood
from geochoice.families.links import LOGIT
from geochoice.families.ordered import Ordered
from geochoice.formula.columns import require_frame
from geochoice.latent.autoregressive import Latent, Process
from geochoice.simulate._periods import Draw, Generators, draw_in_turn

Lag: TypeAlias = GraphLike | Sequence[GraphLike] | None
Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float]


def probit(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    once: bool = False,
    neighbors_before: bool | str = False,
    seed: Seed = None,
) -> pd.Series:
    """Draw y = 1 if y* > 0 from y* = ρWy* + Xβ + ε, ε = λMε + u, u ~ N(0, I).

    ``params`` is named, or ordered, like a fit's ``params``. The formula's left side is optional; the
    other arguments are those of ``geochoice.probit``. Rows with a missing regressor get NaN. For a regional
    pattern or group effects, make a column of them and give it the coefficient 1.

    With ``time``, graphs link the rows of one period, and named ``params`` may leave out the periods' effects. With
    ``unit``, each unit draws a lasting effect, and in ``params`` its standard deviation, such as ``sd_parcel``,
    follows ρ and λ. With ``once``, units have no such effect, and stay at 1 after their event. With
    ``neighbors_before``, that term has a coefficient too, and is zero in the first period.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> y = gc.simulate.probit("station_km", districts, [1, -1, 0.5], lag="queen", seed=0)
    >>> sorted(set(y))
    [0, 1]
    """

    def draw(design: ChoiceDesign, generators: Generators) -> Array:
        latent, index, _ = _true_index(design, design.names, params, generators)
        return (_draw(latent, index, generators.noise) > 0).astype(int)

    graphs = {"lag": lag, "error": error, "standardize": standardize, "durbin": durbin}
    timing = {"time": time, "unit": unit, "once": once, "neighbors_before": neighbors_before}
    return _simulate(draw, formula, data, graphs, timing, seed)


def ordered_probit(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    classes: Sequence[Hashable] | int,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    neighbors_before: bool | str = False,
    seed: Seed = None,
) -> pd.Series:
    """Draw ordered classes: those of y*, as in ``simulate.probit``, between the cutpoints.

    ``classes`` lists them from the lowest, or counts them. ``params`` has no intercept, and ends with ``cut1``,
    ``cut2``, ….

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> y = gc.simulate.ordered_probit("station_km", districts, [-1, -2, -1], classes=["low", "mid", "high"], seed=0)
    >>> y.cat.ordered
    True
    """
    family = Ordered(pd.Index(range(classes) if isinstance(classes, int) else classes))

    def draw(design: ChoiceDesign, generators: Generators) -> Array:
        slopes = [name for name in design.names if name != "Intercept"]
        latent, index, cuts = _true_index(design, slopes, params, generators, family.parameter_names)
        if not len(cuts) or (np.diff(cuts) <= 0).any():
            raise InputError(
                f"There must be at least two classes, with rising cutpoints, not {listing(cuts)}."
            )
        index = index - cuts[0] / latent.process.multiplier(latent.theta)
        return _outcomes(family, latent, index, generators.noise, ancillary=cuts[1:] - cuts[0]).astype(int)

    graphs = {"lag": lag, "error": error, "standardize": standardize, "durbin": durbin}
    timing = {"time": time, "unit": unit, "neighbors_before": neighbors_before}
    codes = _simulate(draw, formula, data, graphs, timing, seed).fillna(-1).to_numpy(int)
    return pd.Series(pd.Categorical.from_codes(codes, family.classes, ordered=True), data.index, name="y")


def sequential_probit(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    tree: Nested,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    seed: Seed = None,
) -> pd.Series:
    """Draw classes: each split of the tree draws as ``simulate.probit``, and a unit follows its answers.

    ``tree`` holds the classes in nested pairs, as a fit's ``tree`` does. ``params`` has each split's in turn,
    parents first, named ``split:term``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts, tree = gc.datasets.town_districts(), ("a", ("b", "c"))
    >>> y = gc.simulate.sequential_probit("1", districts, [-0.3, 0.5, 0, 0.2], tree=tree, lag="queen", seed=0)
    >>> sorted(set(y))
    ['a', 'b', 'c']
    """
    graphs = {"lag": lag, "error": error, "standardize": standardize, "durbin": durbin}
    design = _design(formula, data, time, unit, graphs)
    chosen = Tree.given(pd.Index(leaves(tree), dtype=object).unique(), tree)
    names = [*design.names, *_process(design).names, *_unit_parameter(design)]
    wanted = [f"{split.name}:{name}" for split in chosen.splits for name in names]
    rng = np.random.default_rng(seed)
    answers = []
    for values in _values(wanted, params, design).reshape(len(chosen.splits), -1):
        latent, index, _ = _true_index(design, design.names, values.tolist(), Generators(rng, rng))
        answers.append(_draw(latent, index, rng) > 0)
    wrong_turns = (np.transpose(answers)[:, None] == 1 - chosen.sides).sum(axis=2)
    return _on_rows(chosen.classes.infer_objects().to_numpy()[wrong_turns.argmin(axis=1)], design, data)


def tobit(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    left: float | None = 0,
    right: float | None = None,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    neighbors_before: bool | str = False,
    seed: Seed = None,
) -> pd.Series:
    """Draw y*, as in ``simulate.probit`` but with u ~ N(0, σ²I), cut to the limits. ``params`` ends with ``sigma``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> y = gc.simulate.tobit("station_km", districts, [1, -1, 0.5, 2], error="queen", seed=0)
    >>> float(y.min())
    0.0
    """
    family = Censored(left, right)

    def draw(design: ChoiceDesign, generators: Generators) -> Array:
        latent, index, (sigma,) = _true_index(
            design, design.names, params, generators, family.parameter_names
        )
        if sigma <= 0:
            raise InputError(f"sigma must be positive, not {sigma:g}.")
        return _outcomes(family, latent, index, generators.noise, scale=sigma)

    graphs = {"lag": lag, "error": error, "standardize": standardize, "durbin": durbin}
    timing = {"time": time, "unit": unit, "neighbors_before": neighbors_before}
    return _simulate(draw, formula, data, graphs, timing, seed)


def linear(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    neighbors_before: bool | str = False,
    seed: Seed = None,
) -> pd.Series:
    """Draw y*, as in ``simulate.probit`` but with u ~ N(0, σ²I). ``params`` ends with ``sigma``.

    Examples
    --------
    >>> import geochoice as gc
    >>> len(gc.simulate.linear("station_km", gc.datasets.town_districts(), [1, -1, 0.5, 2], lag="queen", seed=0))
    83
    """
    return tobit(
        formula,
        data,
        params,
        left=None,
        lag=lag,
        error=error,
        durbin=durbin,
        standardize=standardize,
        time=time,
        unit=unit,
        neighbors_before=neighbors_before,
        seed=seed,
    )


def poisson(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    exposure: str | float | None = None,
    dispersion: Literal["none", "normal", "gamma"] | None = None,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    neighbors_before: bool | str = False,
    seed: Seed = None,
) -> pd.Series:
    """Draw counts with the mean exposure × exp(y*), with y* as in ``simulate.linear``.

    ``params`` ends with ``sigma`` for normal dispersion, which a spatial error always has, and with ``alpha`` for
    gamma dispersion. If they are named, those names say which there is. Otherwise ``dispersion`` does, and by default
    it is normal if there is a value left for it.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> y = gc.simulate.poisson("station_km", districts, [0, -1, 0.5, 0.3], exposure="area_ha", error="queen", seed=0)
    >>> y.dtype.kind
    'i'
    """
    draw = partial(_counts, partial(Poisson, exposure), dispersion, params)
    graphs = {"lag": lag, "error": error, "standardize": standardize, "durbin": durbin}
    timing = {"time": time, "unit": unit, "neighbors_before": neighbors_before, "size": exposure}
    return _simulate(draw, formula, data, graphs, timing, seed)


def binomial(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    trials: str | int,
    dispersion: Literal["none", "normal", "beta"] | None = None,
    lag: Lag = None,
    error: GraphLike | None = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    time: str | None = None,
    unit: str | None = None,
    neighbors_before: bool | str = False,
    seed: Seed = None,
) -> pd.Series:
    """Draw the successes in so many trials, where y* is the logit of their chance.

    The arguments are those of ``simulate.poisson``, with ``icc`` for beta dispersion.

    Examples
    --------
    >>> import geochoice as gc
    >>> truth = {"Intercept": 0, "station_km": -1, "icc": 0.1}
    >>> y = gc.simulate.binomial("station_km", gc.datasets.town_districts(), truth, trials=20, seed=0)
    >>> bool(y.between(0, 20).all())
    True
    """
    draw = partial(_counts, partial(Binomial, trials), dispersion, params)
    graphs = {"lag": lag, "error": error, "standardize": standardize, "durbin": durbin}
    timing = {"time": time, "unit": unit, "neighbors_before": neighbors_before, "size": trials}
    return _simulate(draw, formula, data, graphs, timing, seed)


def logit(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    lag: Lag = None,
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
    seed: Seed = None,
) -> pd.Series:
    """Draw each y independently with P(y = 1) = logistic(μ/σ), μ = S⁻¹Xβ: all that the spatial logit specifies.

    The arguments are those of ``simulate.probit``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> y = gc.simulate.logit("station_km", districts, [1, -1], seed=0)
    >>> sorted(set(y))
    [0, 1]
    """
    design = choice_design(formula, data, lag=lag, standardize=standardize, durbin=durbin, outcome=False)
    latent, beta, _ = _truth(design, design.names, params)
    prob = LOGIT.cdf(latent.solve_s(design.x @ beta) / latent.sd)
    return _on_rows((np.random.default_rng(seed).uniform(size=len(prob)) < prob).astype(int), design, data)


def mlogit(
    formula: str,
    data: pd.DataFrame,
    params: Params,
    *,
    classes: Sequence[Hashable],
    lag: Lag = None,
    shocks: Literal["spread", "independent"] = "spread",
    standardize: bool = True,
    seed: Seed = None,
) -> pd.Series:
    """Draw the class with the highest utility uⱼ = ρWuⱼ + Xβⱼ + εⱼ, with independent Gumbel εⱼ.

    ``classes`` lists the classes, the base first. ``params`` names the others' coefficients
    ``"class:term"``, followed by ``"rho"``. With ``shocks="independent"`` the ε do not spill over but are
    scaled by σ, so that the probabilities of ``geochoice.mlogit`` hold exactly.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> y = gc.simulate.mlogit("station_km", districts, [1, -1, 0, 0], classes=list("abc"), seed=0)
    >>> sorted(set(y))
    ['a', 'b', 'c']
    """
    check_choice("shocks", shocks, ("spread", "independent"))
    design = choice_design(formula, data, lag=lag, standardize=standardize, outcome=False)
    latent, beta, _ = _truth(
        design, [f"{label}:{name}" for label in classes[1:] for name in design.names], params
    )
    index = np.column_stack([np.zeros(len(design.x)), design.x @ beta.reshape(len(classes) - 1, -1).T])
    noise = np.random.default_rng(seed).gumbel(size=index.shape)
    utility = latent.solve_s(index) + (
        latent.solve_s(noise) if shocks == "spread" else latent.sd[:, None] * noise
    )
    return _on_rows(np.asarray(classes)[utility.argmax(axis=1)], design, data)


def _simulate(
    draw: Draw, formula: str, data: pd.DataFrame, graphs: dict[str, Any], timing: dict[str, Any], seed: Seed
) -> pd.Series:
    """What ``draw`` gives on the data's rows. ``graphs`` and ``timing`` hold the arguments that concern those."""
    rng = np.random.default_rng(seed)
    design_of = partial(_design, time=timing["time"], unit=timing["unit"], graphs=graphs)
    if not (timing.get("once") or timing["neighbors_before"]):
        design = design_of(formula, data)
        return _on_rows(draw(design, Generators(rng, rng)), design, data)
    require_frame(data)
    in_time = Timing(**timing, lag=graphs["lag"], error=graphs["error"])
    _require_time(in_time.time, in_time.unit)
    return draw_in_turn(draw, partial(design_of, in_time.full_formula(formula)), data, in_time, rng)


def _design(
    formula: str, data: pd.DataFrame, time: str | None, unit: str | None, graphs: dict[str, Any]
) -> ChoiceDesign:
    _require_time(time, unit)
    timing = None if time is None else {"time": time, "unit": unit}
    return choice_design(formula, data, outcome=False, timing=timing, **graphs)


def _require_time(time: str | None, unit: str | None) -> None:
    if time is None and unit is not None:
        raise InputError(Option("unit"), " needs each row's period. Give ", Option("time"), ".")


def _unit_parameter(design: ChoiceDesign) -> list[str]:
    timing = design.timing
    return [] if timing is None or timing.unit is None or timing.once else [f"sd_{timing.unit}"]


def _true_index(
    design: ChoiceDesign, names: list[str], params: Params, generators: Generators, own: Sequence[str] = ()
) -> tuple[Latent, Array, Array]:
    """As ``_truth``, but with the index in place of the coefficients. It holds any units' effects, which are drawn."""
    unit_parameter = _unit_parameter(design)
    latent, beta, rest = _truth(design, names, params, [*unit_parameter, *own])
    index = design.x[:, [design.names.index(name) for name in names]] @ beta
    for unit_sd in rest[: len(unit_parameter)]:
        assert design.panel is not None and design.panel.units is not None
        index += unit_sd * generators.units.standard_normal(len(design.panel.units))[design.panel.unit_codes]
    return latent, index, rest[len(unit_parameter) :]


def _draw(latent: Latent, index: Array, seed: Seed, scale: float = 1.0) -> Array:
    return latent.solve_a(latent.b(index) + scale * np.random.default_rng(seed).standard_normal(len(index)))


def _outcomes(
    family: Family, latent: Latent, index: Array, seed: Seed, *, scale: float = 1.0, ancillary: ArrayLike = ()
) -> Array:
    """Draw y* around the index Xβ, and then the outcomes that the family gives it."""
    rng = np.random.default_rng(seed)
    unobserved = Observations(np.full(len(index), np.nan))
    likelihood = Likelihood(family, unobserved, np.asarray(ancillary, float))
    return likelihood.draw(_draw(latent, index, rng, scale), rng)


def _counts(
    family_of: Callable[..., Counts],
    dispersion: str | None,
    params: Params,
    design: ChoiceDesign,
    generators: Generators,
) -> Array:
    """Draw from the family that ``family_of`` makes, with the dispersion that is asked for or that ``params`` has."""
    family = family_of(dispersion or "none")
    kinds = list(family.kinds)
    if dispersion is None and isinstance(params, Mapping | pd.Series):
        names = {"normal": "sigma", family.mixing: family.mixing_parameter}
        kinds = [kind for kind, name in names.items() if name in params]
    elif dispersion is None and len(params) > len(
        [*design.names, *design.weights.lags, *_unit_parameter(design)]
    ):
        kinds = ["normal"]
    if design.weights.error is not None:
        kinds.append("normal")
    family = family_of("auto", found=kinds)

    design = replace(design, outcome=pd.Series(np.nan, design.frame.index[design.kept]))
    design.weights = replace(design.weights, error=family.error_weights(design))
    rng = generators.noise
    latent, index, own = _true_index(design, design.names, params, generators, family.parameter_names)
    if (own <= 0).any():
        raise InputError(
            f"{listing(family.parameter_names)} must be positive. For no dispersion, leave it out."
        )
    latent_values = _draw(latent, index, rng, own[0] if family.scaled else 0.0)
    ancillary = np.log([family.mixing_variance_of(value) for value in family.ancillary(own)])
    counts = family.draw(family.observations(design), latent_values, ancillary, rng)
    no_size = size_column(design, family.size_option, family.size).isna().to_numpy()
    return np.where(no_size, np.nan, counts) if no_size.any() else counts.astype(np.int64)


def _truth(
    design: ChoiceDesign, names: list[str], params: Params, own: Sequence[str] = ()
) -> tuple[Latent, Array, Array]:
    """The process, the coefficients with these names, and the family's own parameters."""
    process = _process(design)
    values = _values([*names, *process.names, *own], params, design)
    beta, theta, rest = np.split(values, [len(names), len(names) + len(process.names)])
    return _stable(process, theta), beta, rest


def _process(design: ChoiceDesign) -> Process:
    return Process(len(design.x), design.weights.lags, design.weights.error, design.weights.advice)


def _values(wanted: list[str], params: Params, design: ChoiceDesign) -> Array:
    if isinstance(params, Mapping | pd.Series):
        periods = () if design.panel is None else tuple(design.panel.effect_names)
        params = {name: 0.0 for name in wanted if name.endswith(periods)} | dict(params.items())
        if set(params.keys()) != set(wanted):
            raise InputError(
                f"params must name exactly {listing(wanted, 50)}, but names {listing(params.keys(), 50)}."
            )
        params = [params[name] for name in wanted]
    values = np.asarray(params, float)
    if values.shape != (len(wanted),) or not np.isfinite(values).all():
        raise InputError(f"params must be {len(wanted)} finite numbers, for {listing(wanted, 50)}.")
    return values


def _stable(process: Process, theta: Array) -> Latent:
    if not process.is_stable(theta):
        limits = ", ".join(
            f"|{name}| < {b:.3g}" for name, b in zip(process.names, process.bounds, strict=True)
        )
        raise InputError(f"The spatial parameters must be in their stable range: {limits}.")
    return process.at(theta)


def _on_rows(values: Array, design: ChoiceDesign, data: pd.DataFrame) -> pd.Series:
    return (
        pd.Series(values, np.flatnonzero(design.kept), name="y")
        .reindex(range(len(data)))
        .set_axis(data.index)
    )
