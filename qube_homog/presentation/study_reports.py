"""A frequency response and a sweep of a disturbance, as text."""

import math
from collections.abc import Iterator

import numpy as np

from qube_homog.experiments.sweep import CAUSES
from qube_homog.presentation.comparison_tables import module_of, origin, terms
from qube_homog.presentation.text import Result, files, table

_MARGINS = {
    "lower_gain": ("Gain may fall to, factor", ".2f"),
    "upper_gain": ("Gain may rise to, factor", ".2f"),
    "phase": ("Phase margin, degrees", ".1f"),
    "crossover": ("Crossover, rad/s", ".1f"),
}
_ERRORS = ("largest", "rms", "certified", "linear_worst_case")


def _number(value: float, form: str, absent: str = "-") -> str:
    return format(value, form) if math.isfinite(value) else absent


def frequency_response(result: Result) -> Iterator[str]:
    where = "Simulated" if result["simulated"] else "Measured"
    plant = f" The plant is {result['plant']['description']}." if result["plant"] else ""
    rate = f", {result['controller_rate']:g} Hz" if result["controller_rate"] else ""
    yield (
        f"{where}: the loop of {result['controller']} (estimator {result['estimator']}{rate}) at "
        f"the motor's input, with sines of {result['amplitude']:g} V in all.{plant}"
    )
    loop, model = result["loop"], result["model"]
    columns = {
        "rad/s": [f"{each:.4g}" for each in result["frequency"]],
        "|L|": [f"{each:.3g}" for each in np.abs(loop)],
        "phase, degrees": [f"{each:.0f}" for each in np.angle(loop, deg=True)],
        "one sigma, %": [f"{each:.1f}" for each in 100 * result["loop_uncertainty"] / np.abs(loop)],
    }
    if model is not None:
        columns["from the model, %"] = [f"{each:.1f}" for each in 100 * np.abs(loop / model - 1)]
    yield ""
    yield table(list(columns), zip(*columns.values(), strict=True))
    rows = [
        [
            label,
            _number(result["margins"][name], form, "not found"),
            _number(result["margins_uncertainty"][name], form),
            _number((result["model_margins"] or {}).get(name, math.nan), form),
        ]
        for name, (label, form) in _MARGINS.items()
    ]
    yield ""
    yield table(("", "measured", "one sigma", "model"), rows)
    if not all(map(math.isfinite, result["margins"].values())):
        yield "A margin needs clear results on both sides, at frequencies at most 1.5 times apart."
    yield from files(result)


def sweep(result: Result) -> Iterator[str]:
    yield origin(result)
    module, met = module_of(result), dict[str, int]()
    heads = (
        "disturbance",
        "V",
        "largest",
        "RMS",
        "certified",
        "linear worst",
        module.words.losses,
        "",
    )
    for name, own in result["controllers"].items():
        rows = []
        for point in [{"disturbance": "none", "size": 0, **own["at_rest"]}, *own["points"]]:
            cause = point.get("exceeds_because")
            mark = f"exceeds ({met.setdefault(cause, len(met) + 1)})" if cause else ""
            head = point["disturbance"] + "*" * bool(point["backed_off"]), f"{point['size']:g}"
            errors = (_number(1e3 * point.get(key, math.nan), ".1f") for key in _ERRORS)
            rows.append([*head, *errors, f"{point['lost']}/{point['trials']}", mark])
        yield table(
            heads, rows, f"{name} ({terms(result, name)}): the {module.part}'s error in mrad"
        )
    yield ""
    for cause, number in met.items():
        yield f"({number}) The certificate is exceeded, and {CAUSES[cause]}."
    if not met:
        yield "No measured error exceeds a certificate."
    yield from files(result)
