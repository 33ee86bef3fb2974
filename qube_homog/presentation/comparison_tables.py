"""A series as text, CSV and LaTeX: a summary first, and the details apart."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qube_homog._base.files import write_file
from qube_homog.experiments.printed import HARDWARE_TRIALS
from qube_homog.experiments.statistics import RESPONSE_MEASURES, measures_of
from qube_homog.parts.response import SETTLING_BAND
from qube_homog.plants.choosing import MODULES
from qube_homog.plants.module import Module
from qube_homog.presentation.text import Result, conditions, files, table
from qube_homog.runtime.measures import PAPER_MEASURES

_BACKED_OFF = (
    "A * marks trials in which the controller chattered and backed off. They do not show its "
    "design; run qube-homog calibrate."
)
_RESPONSES = f"Median response. The settling time is for a band of {1e3 * SETTLING_BAND:g} mrad."
_HEADS = ("peak arm", "peak pendulum", "L2 arm", "L2 pendulum", "L2 voltage")
_LATEX_HEADS = {
    "theta_peak": r"$\|\theta\|_{L^\infty}$",
    "alpha_peak": r"$\|\alpha\|_{L^\infty}$",
    "theta_l2": r"$\|\theta\|_{L^2}$",
    "alpha_l2": r"$\|\alpha\|_{L^2}$",
    "voltage_l2": r"$\|u\|_{L^2}$",
}
_LATEX_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def module_of(result: Result) -> Module:
    return MODULES[result["module"]]


def _measures(result: Result) -> list[str]:
    return measures_of(module_of(result))


def _norms(result: Result) -> list[str]:
    return [f"{signal}_l2" for signal in module_of(result).signals]


def loss_words(result: Result) -> tuple[str, str]:
    """Return what lost trials are called, and what happened in one."""
    return module_of(result).words.losses, module_of(result).words.lost


def _number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def _ratio(entry: Result, pattern: str = "{} ({}-{})") -> str:
    ends = [_number(entry[key], ".2f") for key in ("ratio", "ratio_low", "ratio_high")]
    return ends[0] if ends[1] == "-" else pattern.format(*ends)


def origin(result: Result) -> str:
    start, end = result["window"]
    began = module_of(result).start
    how = "Simulated" if result["simulated"] else "Measured"
    plant = f" The plant is {result['plant']['description']}." if result["plant"] else ""
    mark = f" {_BACKED_OFF}" if result["backed_off"] else ""
    if result["reference"]:
        plant += f" The reference is {result['reference'].replace('path:', 'from ', 1)}."
    plant += "".join(f" {what}: {text}." for what, text in conditions(result))
    return f"{how}, from {start:g} s to {end:g} s after {began} began.{plant}{mark}"


def terms(result: Result, name: str) -> str:
    """Return a controller's estimator, any rate of its own, and any swing-up of a user's."""
    rate, swing_up = result["controller_rates"][name], result["swing_ups"][name]
    is_usual = swing_up in (None, *(each.name for each in module_of(result).swing_ups[:1]))
    more = [f"{rate:g} Hz"] if rate else []
    return ", ".join(
        [result["estimators"][name], *more, *[f"swing-up {swing_up}"] * (not is_usual)]
    )


def _responses(result: Result) -> list[list[str]]:
    """Return a row for each controller in each scenario with a step or a move."""
    return [
        [
            scenario,
            marked(name, entry),
            terms(result, name),
            f"{own['settling_time']:.2f}" if own["settling_time"] is not None else "never",
            f"{100 * own['overshoot']:.1f}",
            f"{own['peak_voltage']:.2f}",
            *[f"{1e3 * own['final_error']:.1f}"] * module_of(result).sticks,
        ]
        for scenario, content in result["scenarios"].items()
        for name, entry in content["controllers"].items()
        if (own := entry["response"])
    ]


def marked(name: str, entry: Result) -> str:
    return name + "*" * bool(entry["backed_off"])


def _trial_rows(
    result: Result, scenario: str, name: str
) -> tuple[list[list[str]], list[list[str]]]:
    """Return one of the paper's tables: its trials, and the rows that sum them up."""
    entry = result["scenarios"][scenario]["controllers"][name]
    trials = [
        [
            marked(f"Test {t['trial']}", t),
            *(f"{t[m]:.4f}" if t["balanced"] else loss_words(result)[1] for m in _measures(result)),
        ]
        for t in result["trials"]
        if (t["scenario"], t["controller"]) == (scenario, name)
    ]
    totals = {"Mean": ("mean", ".4f"), "+/- 95 %": ("interval", ".4f")}
    if name != result["baseline"]:
        totals["Ratio"] = ("ratio", ".2f")
    return trials, [
        [label, *(_number(entry[m][key], form) for m in _measures(result))]
        for label, (key, form) in totals.items()
    ]


def _beside_the_paper(result: Result) -> Iterator[str]:
    content, means = result["scenarios"]["rest"]["controllers"], {}
    for name, label in (("vendor", "linear"), ("paper", "homogeneous")):
        printed = np.array(HARDWARE_TRIALS[name])
        means[name] = printed.mean(axis=0)
        trials, totals = _trial_rows(result, "rest", name)
        theirs = [[f"{value:.4f}" for value in row] for row in (*printed, means[name])]
        ours = [*trials, totals[0]]
        beside = [*theirs[: len(trials)], theirs[-1]]
        rows = [
            [row[0], *(f"{a} {b}" for a, b in zip(row[1:], other, strict=True))]
            for row, other in zip(ours, beside, strict=True)
        ]
        yield table(
            ("", *_HEADS),
            [[row[0].removeprefix("Test "), *row[1:]] for row in rows],
            f"The paper's table for the {label} law. Each cell: ours, then the paper's.",
        )
    changes = {
        "ours": [
            content["paper"][m]["mean"] / content["vendor"][m]["mean"] for m in PAPER_MEASURES
        ],
        "the paper's": means["paper"] / means["vendor"],
    }
    rows = [
        [who, *(_number(100 * (x - 1), "+.1f") for x in ratios)] for who, ratios in changes.items()
    ]
    yield table(("", *_HEADS), rows, "Change of the mean from linear to homogeneous, %:")
    yield "The paper does not say how long its window is, so compare changes, not L2 norms."


def report(result: Result) -> Iterator[str]:
    baseline, module = result["baseline"], module_of(result)
    names = dict.fromkeys(trial["controller"] for trial in result["trials"])
    for trial in result["trials"]:
        if trial["balanced"]:
            names.pop(trial["controller"], None)
    if names:
        what = module.words.always_lost
        yield f"{what} trial: {', '.join(names)}."
    yield origin(result)
    for scenario, content in result["scenarios"].items():
        rows = [
            [
                marked(name, entry),
                terms(result, name),
                *(
                    "1"
                    if name == baseline and entry["falls"] < entry["trials"]
                    else _ratio(entry[m])
                    for m in _norms(result)
                ),
                f"{entry['falls']}/{entry['trials']}",
            ]
            for name, entry in content["controllers"].items()
        ]
        parts = [each.part for each in module.channels]
        yield table(
            (scenario, "estimator", *parts, "voltage", loss_words(result)[0]),
            rows,
            f"L2 norm as a ratio to {baseline}, with its 95 % interval (below 1 is better):",
        )
    if responses := _responses(result):
        heads = ("", "", "estimator", "settled, s", "overshoot, %", "peak, V", "final error, mrad")
        yield table(heads[: len(responses[0])], responses, _RESPONSES)
    # For the disc, a stiffer gain can be better. It only needs more voltage for a step.
    rival = module.words.rival
    effects = [
        [
            scenario,
            marked(step.replace("the best linear", rival), effect),
            *(f"{_ratio(effect[m])} {effect[m]['verdict']}" for m in ("theta_l2", "voltage_l2")),
        ]
        for scenario, content in result["scenarios"].items()
        for step, effect in content["effects"].items()
    ]
    if effects:
        yield table(
            ("", "change", module.part, "voltage"),
            effects,
            "What each change to the controller brings, as a ratio to the one before:",
        )
    if result.get("paper") and result["scenarios"]:
        yield from _beside_the_paper(result)
    yield from files(result)


def _escaped(text: str) -> str:
    return re.sub(
        r"[\\~^&%$#_{}]", lambda found: _LATEX_SPECIAL.get(found[0], "\\" + found[0]), text
    )


def _latex_table(caption: str, label: str, columns: str, blocks: list[list[list[str]]]) -> str:
    body = "\n\\midrule\n".join(
        "\n".join(" & ".join(row) + r" \\" for row in block) for block in blocks if block
    )
    return (
        "\\begin{table}[htbp]\n\\centering\n"
        f"\\caption{{{caption}}}\n\\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', label)}}}\n"
        "\\smallskip\\footnotesize\n\\setlength{\\tabcolsep}{2pt}\n"
        f"\\begin{{tabular}}{{@{{}}{columns}@{{}}}}\n\\toprule\n{body}\n\\bottomrule\n"
        "\\end{tabular}\n\\end{table}\n"
    )


def _stacked(name: str, below: str) -> str:
    """Return a cell of two lines, since a further column would not fit a journal's."""
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{name}\\{{\scriptsize {below}}}\end{{tabular}}"


def _latex_summary(result: Result) -> str:
    baseline, norms = result["baseline"], _norms(result)
    lost = loss_words(result)[0].capitalize()
    blocks = [[["Controller", *(_LATEX_HEADS[m] for m in norms), lost]]]
    for scenario, content in result["scenarios"].items():
        rows = [[rf"\multicolumn{{{len(norms) + 2}}}{{@{{}}l}}{{\emph{{{scenario}}}}}"]]
        for name, entry in content["controllers"].items():
            cells = [
                _number(entry[m]["mean"], "#.3g")
                if name == baseline
                else _ratio(entry[m], r"{}\,{{\scriptsize[{},{}]}}")
                for m in norms
            ]
            rows.insert(
                1 if name == baseline else len(rows),
                [
                    _stacked(*map(_escaped, (marked(name, entry), terms(result, name)))),
                    *cells,
                    f"{entry['falls']}/{entry['trials']}",
                ],
            )
        blocks.append(rows)
    caption = (
        f"$L^2$ norms of {_escaped(baseline)} in SI units, and those of the other controllers as "
        rf"ratios to them, with 95\,\% intervals. Under each name is its estimator. "
        f"{_escaped(origin(result))}"
    )
    summary = _latex_table(caption, "summary", "l" * len(norms) + "lc", blocks)
    if responses := [list(map(_escaped, row)) for row in _responses(result)]:
        heads = ["", "Controller", "Settled (s)", r"Overshoot (\%)", "Peak (V)"]
        heads += ["Error (mrad)"] * module_of(result).sticks
        rows = [[row[0], _stacked(*row[1:3]), *row[3:]] for row in responses]
        caption = _escaped(f"{_RESPONSES} {origin(result)}")
        summary += _latex_table(caption, "response", "ll" + "c" * (len(heads) - 2), [[heads], rows])
    return summary


def _latex_details(result: Result) -> Iterator[str]:
    for scenario, content in result["scenarios"].items():
        for name in content["controllers"]:
            trials, totals = _trial_rows(result, scenario, name)
            for row in totals:
                row[0] = _escaped(row[0]).replace("+/- ", r"$\pm$ ")
            caption = f"Controller {_escaped(name)} (estimator: {_escaped(terms(result, name))}), "
            caption += f"scenario {scenario}, in SI units. "
            caption += _escaped(origin(result))
            heads = [_LATEX_HEADS[m] for m in _measures(result)]
            yield _latex_table(
                caption,
                f"{scenario}-{name}",
                "l" + "c" * len(heads),
                [[["", *heads]], trials, totals],
            )
        yield "\\clearpage\n" if len(result["scenarios"]) > 1 else ""  # LaTeX holds few floats


def _write_csv(path: Path, rows: list[dict[str, Any]], version: int) -> None:
    # Later columns come after the version, so that each older one keeps its place.
    later = ("ratio", "backed", "estimator", "controller_rate", "swing_up", *RESPONSE_MEASURES)
    names = sorted([*rows[0], "version"], key=lambda name: name.startswith(later))
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {"version": version} | {k: v for k, v in row.items() if v == v} for row in rows
    )
    write_file(path, text.getvalue())


def write_tables(result: Result, folder: Path) -> None:
    if not result["trials"]:
        return
    summary = [
        {"scenario": scenario, "controller": controller, "measure": measure, **entry[measure]}
        | {"backed_off": entry["backed_off"], "estimator": result["estimators"][controller]}
        for scenario, content in result["scenarios"].items()
        for controller, entry in content["controllers"].items()
        for measure in _measures(result)
    ]
    rates = {name: rate or result["loop_rate"] for name, rate in result["controller_rates"].items()}
    for file, rows in (("trials.csv", result["trials"]), ("summary.csv", summary)):
        rated = [
            row
            | {
                "controller_rate": rates[row["controller"]],
                "swing_up": result["swing_ups"][row["controller"]],
            }
            for row in rows
        ]
        _write_csv(folder / file, rated, result["version"])
    head = f"% qube-homog comparison, format version {result['version']}. It needs booktabs.\n"
    write_file(folder / "tables.tex", head + _latex_summary(result))
    write_file(folder / "details.tex", head + "\n".join(_latex_details(result)))
