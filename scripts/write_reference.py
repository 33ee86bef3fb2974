"""Write docs/api.md from the docstrings of the public names, and of their results."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qube_homog
from qube_homog.api.analyzing import Analysis
from qube_homog.api.calibrating import Fitted, FittedDisc
from qube_homog.api.comparing import Comparison
from qube_homog.api.measuring import FrequencyResponse
from qube_homog.api.simulating import Simulation
from qube_homog.api.tuning import Tuning
from qube_homog.design.plant.structure import Homogenization
from qube_homog.design.proving.certificate import Certificate
from qube_homog.design.running.stepping import SampledController
from qube_homog.homogeneity.dilation import DilationBounds
from qube_homog.mock.sdk.handle import MockQube

PAGE = Path(__file__).resolve().parent.parent / "docs/api.md"
RESULTS = (
    *(Analysis, Certificate, Comparison, DilationBounds, Fitted, FittedDisc, Homogenization),
    *(FrequencyResponse, MockQube, SampledController, Simulation, Tuning),
)
_HEAD = """# Python reference

These are all the public names of `qube_homog`, and the results that they return.
`help(name)` shows the same text. `scripts/write_reference.py` makes this page from it.

For the Qube, angles are in rad, speeds in rad/s, times in s, and the input is in V. For a plant
of your own, time is in s, and matrices, states and inputs have the units of that plant.
Degrees, norms and shares have no unit.
"""
_HEADS = {"Parameters": "Argument", "Attributes": "Attribute", "Raises": "Raises"}


def _call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _line(text: str) -> str:
    return " ".join(text.split())


def _description(item: Any) -> Iterator[str]:
    """Yield a docstring's paragraphs, and a table for each of its sections."""
    text, *sections = re.split(r"^(\w+)\n---+\n", inspect.getdoc(item) or "", flags=re.M)
    yield from (_line(each) for each in text.split("\n\n") if each.strip())
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        rows = [
            f"| {_HEADS[title]} | {'When' if title == 'Raises' else 'Meaning'} |",
            "| --- | --- |",
        ]
        for names, meaning in re.findall(r"^(\S.*)\n((?: .*\n?)+)", body, re.M):
            listed = ", ".join(f"`{each}`" for each in names.split(", "))
            cell = _line(meaning).replace("|", r"\|")
            rows.append(f"| {listed} | {cell} |")
        yield "\n".join(rows)


def _entry(name: str, item: Any, known: list[str]) -> Iterator[str]:
    yield f"## {name}"
    if not inspect.isclass(item):
        words = re.findall(r"\w+", str(inspect.signature(item).return_annotation))
        links = [f"[{each}](#{each.lower()})" for each in words if each in known]
        yield f"`{_call(name, item)}`" + (f" → {' or '.join(links)}" if links else "")
    yield from _description(item)
    methods = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
    if lines := [
        f"- `{_call(n, f)}`: {' '.join(_description(f))}" for n, f in methods if n[0] != "_"
    ]:
        yield "\n".join(lines)


def page() -> str:
    items = {name: getattr(qube_homog, name) for name in qube_homog.__all__}
    items |= {each.__name__: each for each in RESULTS}
    names = sorted(items, key=lambda each: (each[0].isupper(), each))
    classes = [name for name in names if name[0].isupper()]
    parts = [part for name in names for part in _entry(name, items[name], classes)]
    return "\n\n".join([_HEAD.rstrip(), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
