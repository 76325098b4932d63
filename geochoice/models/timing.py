"""The arguments that concern time, and their way into a specification."""

from __future__ import annotations

from dataclasses import replace

from geochoice._errors import InputError, Option
from geochoice.models.specification import Part, Specification

#: The column of the units' effects on the layer.
UNIT_COLUMN = "unit_ef"

_HAPPENS_ONCE = ("binary",)  # the families whose outcome is an event


def with_timing(
    specification: Specification,
    time: str | None,
    unit: str | None,
    period_effects: bool,
    once: bool,
    neighbors_before: bool | str,
) -> Specification:
    """The specification with these arguments of ``geochoice.probit``, and the components that they imply.

    A field gains a drift. Units gain an effect, unless the outcome happens only once: a unit's effect is then
    identified by nothing but the link's shape.
    """
    options = {"period_effects": period_effects, "once": once, "neighbors_before": neighbors_before}
    components = list(specification.components)
    if unit is not None and not once:
        if any(part.key == "groups" and part.options["by"] == unit for part in components):
            raise InputError(
                Option("unit", unit), " has a random effect already. Leave it out of ", Option("random"), "."
            )
        components.append(Part("groups", {"by": unit, "column": UNIT_COLUMN, "option": "unit"}))
    if time is None:
        _require_no_time(specification, unit, options)
        return replace(specification, components=tuple(components))
    if once and specification.family.key not in _HAPPENS_ONCE:
        raise InputError(
            Option("once", True), " is for a yes/no outcome. Fit a probit of whether it happened."
        )
    components += [Part("drift", part.options) for part in specification.components if part.key == "field"]
    return replace(
        specification, components=tuple(components), timing={"time": time, "unit": unit, **options}
    )


def _require_no_time(specification: Specification, unit: str | None, options: dict[str, bool | str]) -> None:
    for name, default in (("period_effects", True), ("once", False), ("neighbors_before", False)):
        if options[name] != default:
            raise InputError(
                Option(name, options[name]), " needs each row's period. Give ", Option("time"), "."
            )
    if unit is not None and (specification.lags or specification.error is not None):
        raise InputError(
            "With ",
            Option("unit"),
            " alone, a unit's rows would be each other's neighbors. Give each row's period with ",
            Option("time"),
            ".",
        )
