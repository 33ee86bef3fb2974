"""TOML and JSON files that people edit, checked against a schema."""

import json
import math
import re
import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from qube_homog._base.errors import InputError, suggest
from qube_homog._base.files import open_text, write_file

MOST_BYTES = 2_000_000
# Each alternative matches even if it is never closed, or the search would take quadratic time.
_STRING_OR_COMMENT = r""""(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|\#[^\n]*+"""
_FENCED = re.compile(r"^ {0,3}(?:```|~~~)[^\n]*+\n((?:(?! {0,3}(?:```|~~~))[^\n]*+\n?)*+)", re.M)
_DEEP_KEY = re.compile(r"(?:\.[\w \t-]++){32}")
_TYPOGRAPHY = str.maketrans(
    "\u00a0\u2212\u2013\u201c\u201d\u2018\u2019", " --\"\"''", "\u200b\ufeff"
)


def _refuse_booleans(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_refuse_booleans)]
Positive = Annotated[Number, Field(gt=0)]
Rows = list[list[Number]]


class Schema(BaseModel):
    """An immutable table that takes no unknown key, NaN or infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


SchemaT = TypeVar("SchemaT", bound=Schema)


def _outside_strings(text: str, pattern: str, replace: typing.Callable[[str], str]) -> str:
    return re.sub(
        f"{_STRING_OR_COMMENT}|({pattern})",
        lambda match: match[0] if match[1] is None else replace(match[1]),
        text,
    )


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key '{key}' appears twice")
        table[key] = value
    return table


def read_table(path: Path) -> dict[str, Any]:
    """Parse a TOML or JSON file; its content tells which."""
    with open_text(path, MOST_BYTES) as stream:
        text = stream.read().lstrip("\ufeff").rstrip("\x1a\x00")
    if fenced := _FENCED.search(text):  # as copied from a web page or a chat
        text = "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    text = _outside_strings(text, r"[^\x00-\x7f]", lambda found: found.translate(_TYPOGRAPHY))
    as_json = _outside_strings(
        text, r"//[^\n]*|/\*[\s\S]*?(?:\*/|\Z)", lambda c: "\n" * c.count("\n")
    )
    is_json = as_json.lstrip().startswith("{")
    try:
        if not is_json:
            if _DEEP_KEY.search(re.sub(_STRING_OR_COMMENT, "s", text)):
                raise ValueError("a key has over 32 parts")
            return tomllib.loads(text)
        as_json = _outside_strings(as_json, r",(?=\s*[\]}])", lambda _: "")
        return dict(json.loads(as_json, object_pairs_hook=_unique_keys))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error!s:.200}. Correct that "
            "place; numbers take a decimal point, and text takes quotes."
        ) from None


def _keys_at(schema: Any, location: tuple[int | str, ...]) -> list[str]:
    for key in location:
        annotation = schema.model_fields[key].annotation
        options = (annotation, *typing.get_args(annotation))
        schema = next(option for option in options if hasattr(option, "model_fields"))
    return list(schema.model_fields)


def validate(schema: type[SchemaT], table: dict[str, Any], source: Path | str) -> SchemaT:
    """Check a table against its schema, and report the most telling problem."""
    version = schema.model_fields.get("version")
    found = table.get("version")
    if version and isinstance(found, int) and found > version.default:
        raise InputError(
            f"{source} has format version {found}, and this release reads up to "
            f"{version.default}. Upgrade qube-homog."
        )
    try:
        return schema.model_validate(table)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing, so unknown keys go first.
        rank = {"literal_error": 0, "extra_forbidden": 1}
        error = min(failure.errors(), key=lambda each: rank.get(each["type"], 2))
    location = error["loc"]
    name = "".join(f"[{k + 1}]" if isinstance(k, int) else f".{k}" for k in location).lstrip(".")
    name = name[:80]
    if error["type"] == "extra_forbidden":
        hint = suggest(str(location[-1]), _keys_at(schema, location[:-1]))
        if location[-1] in schema.model_fields:
            hint = "Move it above the first table."
        raise InputError(f"{source}: unknown key '{name}'. {hint}")
    if error["type"] == "missing":
        raise InputError(f"{source}: the key '{name}' is missing. Add it.")
    problem = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    if isinstance(error["input"], dict):
        raise InputError(f"{source}: {name + ': ' if name else ''}{problem}.")
    raise InputError(f"{source}: '{name}' {problem}, but it is {error['input']!r:.60}.")


def read_document(schema: type[SchemaT], path: Path) -> SchemaT:
    return validate(schema, read_table(path), path)


def plain(value: Any) -> Any:
    """Return `value` in JSON's own types, with null for what is not finite."""
    if isinstance(value, BaseModel):
        return plain(value.model_dump())
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def to_json(value: Any) -> str:
    """Return strict JSON with each row of numbers on one line."""
    text = json.dumps(plain(value), indent=2)
    return re.sub(r"\[\n[-+\d.e,\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def write_document(document: Schema, path: Path) -> None:
    """Write JSON if the name ends in .json, and TOML otherwise."""
    if path.suffix.lower() == ".json":
        write_file(path, to_json(document))
    else:
        write_file(path, tomli_w.dumps(document.model_dump(exclude_none=True)))
