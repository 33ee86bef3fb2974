"""Write docs/api.md from the docstrings of the public names."""

import inspect
from pathlib import Path
from typing import Any

import qube_homog

PAGE = Path(__file__).resolve().parent.parent / "docs/api.md"
_HEAD = """# Python reference

These are all the public names of `qube_homog`. `help(name)` also describes each argument.
`scripts/write_reference.py` makes this page from the docstrings.
"""


def _call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _summary(item: Any) -> str:
    return " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split())


def page() -> str:
    parts = [_HEAD]
    for name in sorted(qube_homog.__all__, key=lambda each: (each[0].isupper(), each)):
        item = getattr(qube_homog, name)
        call = "" if inspect.isclass(item) else f"`{_call(name, item)}`\n\n"
        parts.append(f"## {name}\n\n{call}{_summary(item)}\n")
        methods = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
        lines = [f"- `{_call(n, f)}`: {_summary(f)}\n" for n, f in methods if n[0] != "_"]
        parts += ["".join(lines)] if lines else []
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
