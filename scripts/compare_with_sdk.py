"""Compare the mock's names and signatures with those of the vendor's Python package.

    python scripts/compare_with_sdk.py FOLDER [--write]

FOLDER is the package `quanser`. It is parsed, not imported, so no library of the SDK is needed.
`--write` first renews the mock's table of names from it.
"""

import ast
import importlib
import inspect
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qube_homog

TABLE = Path(qube_homog.__file__).parent / "mock/sdk/names.json"
SIMULATED = ("common", "hardware", "communications")


def parameters(function: ast.FunctionDef) -> str:
    return ast.unparse(function.args).removeprefix("self").removeprefix("cls").lstrip(", ")


def members(definition: ast.ClassDef) -> dict[str, int | str]:
    """Return each constant's value, and each method's parameters."""
    found: dict[str, int | str] = {}
    for node in definition.body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            found[node.name] = parameters(node)
        elif isinstance(node, ast.Assign) and (name := ast.unparse(node.targets[0]))[0] != "_":
            terms = ast.unparse(node.value).split(" + ")
            found[name] = sum(int(found[t] if t in found else ast.literal_eval(t)) for t in terms)
    return found


def read_package(folder: Path) -> dict[str, dict[str, Any]]:
    """Return each module's classes and functions. Those of other hardware are only named."""
    modules: dict[str, dict[str, Any]] = {}
    for file in sorted(folder.glob("*/[a-z]*.py")):
        content = modules[f"{file.parent.name}.{file.stem}"] = {}
        for node in ast.parse(file.read_bytes()).body:
            if isinstance(node, ast.ClassDef):
                content[node.name] = members(node) if file.parent.name in SIMULATED else {}
            elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                content[node.name] = parameters(node)
    return modules


def _difference(ours: Any, theirs: int | str) -> str | None:
    if ours is None:
        return "is missing"
    if isinstance(theirs, int):
        return None if ours == theirs else f"is {ours}, not {theirs}"
    if isinstance(ours, property):
        return None
    taken = [each for each in inspect.signature(ours).parameters.values() if each.name != "self"]
    text = ", ".join(
        each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        for each in taken
    )
    return None if text == theirs else f"takes ({text}), not ({theirs})"


def differences(modules: dict[str, dict[str, Any]]) -> Iterator[str]:
    """Yield each name that a script cannot use under the mock as it does at the vendor's."""
    for module, content in modules.items():
        ours = importlib.import_module(f"quanser.{module}")
        for name, entry in content.items():
            thing = getattr(ours, name, None)
            if thing is None or isinstance(entry, str):
                found = {name: _difference(thing, entry)}
            else:
                found = {
                    f"{name}.{member}": _difference(getattr(thing, member, None), value)
                    for member, value in entry.items()
                }
            yield from (f"quanser.{module}.{key} {text}" for key, text in found.items() if text)


if __name__ == "__main__":
    package = read_package(Path(sys.argv[1])) if sys.argv[1:] else {}
    if "hardware.hil" not in package:
        sys.exit(__doc__)
    if "--write" in sys.argv:
        TABLE.write_text(json.dumps(package, indent=0) + "\n", encoding="utf-8")
    with qube_homog.mock_hil():
        problems = list(differences(package))
    print("\n".join(problems) or f"All {len(package)} modules agree.")
    sys.exit(bool(problems))
