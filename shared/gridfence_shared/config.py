"""TOML files checked against a model, with errors that name the file, the key and the mend."""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args
from zoneinfo import ZoneInfo, available_timezones

import tomli
from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic_core import ErrorDetails

from gridfence_shared.errors import InputError
from gridfence_shared.text import read_text

_MAX_TOML_BYTES = 20_000_000
_MAX_FAULTS_SHOWN = 8


class Section(BaseModel):
    """A table of a TOML file. Unknown keys are errors, since a misspelt limit must not be ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _keyword_in_any_case(cls, value: object, info: ValidationInfo) -> object:
        if not isinstance(value, str):
            return value
        keywords = _leaves(cls.model_fields[info.field_name or ""].annotation)
        matches = [word for word in keywords if isinstance(word, str) and word.lower() == value.lower()]
        return matches[0] if len(matches) == 1 else value


ModelT = TypeVar("ModelT", bound=BaseModel)


def resolve_path(path: Path | str, info: ValidationInfo) -> Path:
    """`path`, in either kind of slash, relative to the file that names it."""
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    # Unlike pathlib's, this takes "~draft.csv" as a file's name when there is no such user.
    return folder / os.path.expanduser(str(path).replace("\\", "/"))  # noqa: PTH111


def _existing_file(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"there is no file {path}. Paths are relative to the file that names them")
    return path


def _known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in zones:
        return zones[name.lower()]
    raise ValueError(f"{name!r} is not a time zone. Use an IANA name such as 'Australia/Sydney'")


RelativePath = Annotated[Path, AfterValidator(resolve_path)]
ExistingFile = Annotated[RelativePath, AfterValidator(_existing_file)]
ZoneName = Annotated[str, AfterValidator(_known_zone)]


def load_toml(path: Path, model: type[ModelT], overrides: Iterable[str] = ()) -> ModelT:
    """Read `path` as `model`, after applying any `section.key=value` overrides."""
    table = _parse(path)
    for override in overrides:
        apply_override(table, override)
    return validate(table, model, path)


def validate(table: Mapping[str, Any], model: type[ModelT], path: Path) -> ModelT:
    """Check a table that came from `path`, reporting all of its faults together."""
    try:
        return model.model_validate(table, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = list(dict.fromkeys(_describe(fault, table, model) for fault in _first_causes(error)))
    if len(faults) == 1:
        raise InputError(path, *faults[0])
    lines = "".join(f"\n  {cause}. {mend}".rstrip() for cause, mend in faults[:_MAX_FAULTS_SHOWN])
    raise InputError(path, f"{len(faults)} faults:{lines}")


def did_you_mean(name: str, known: Sequence[str]) -> str:
    """A mend for an unknown name: the nearest known one, or else the first few."""
    if close := difflib.get_close_matches(name.lower(), known, n=1):
        return f"Change it to {close[0]!r} if that is what you meant."
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else '.'}"


def apply_override(table: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    *sections, name = key.strip().split(".")
    if not equals or not name:
        raise InputError(f"--set {override}", "not an assignment", "Write it as section.key=value.")
    for section in sections:
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {override}", f"{section} is not a section", "Set it as a whole.")
    try:
        table[name] = tomli.loads(f"value = {text}")["value"]
    except tomli.TOMLDecodeError:
        table[name] = text.strip()  # The shell has usually eaten the quotes.


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, _MAX_TOML_BYTES)
    with suppress(tomli.TOMLDecodeError):
        return tomli.loads(text)
    try:
        return tomli.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # As pasted from a web page.
    except tomli.TOMLDecodeError as error:
        mend = "Write key = value, with text in quotes and Windows paths in 'single quotes'."
        raise InputError(path, f"not valid TOML: {error}", mend) from None


def _first_causes(error: ValidationError) -> list[ErrorDetails]:
    """A list whose items were refused is reported as too short as well, which only misleads."""
    faults = error.errors()
    holders = {fault["loc"][:depth] for fault in faults for depth in range(len(fault["loc"]))}
    return [fault for fault in faults if fault["type"] != "too_short" or fault["loc"] not in holders]


def _describe(fault: ErrorDetails, table: Mapping[str, Any], model: type[BaseModel]) -> tuple[str, str]:
    """One of pydantic's findings as a cause and a mend."""
    key = _key_name(fault, table)
    match fault["type"]:
        case "extra_forbidden":
            return f"unknown key {key}", did_you_mean(
                str(fault["loc"][-1]), _keys_beside(fault["loc"], model)
            )
        case "missing":
            return f"{key} is missing", "Add it."
        case "value_error" | "assertion_error":
            reason = str(fault["ctx"]["error"]).rstrip(".")
            return (f"{key}: {reason}" if key else reason), ""
        case "model_type":
            return f"{key} is not a table", f"Write it as [{key}]."
        case "list_type" | "tuple_type" if isinstance(fault["input"], Mapping):
            return f"{key} is a single table", f"Write it as [[{key}]], once for each."
        case _:
            return f"{key} cannot be {fault['input']!r}", fault["msg"].replace("Input", "It", 1) + "."


def _key_name(fault: ErrorDetails, table: Mapping[str, Any]) -> str:
    """The dotted key as the user wrote it, without the labels that pydantic gives union members."""
    name = ""
    value: Any = table
    for part in fault["loc"]:
        if isinstance(value, list) and isinstance(part, int):
            name, value = f"{name}[{part + 1}]", value[part] if part < len(value) else None
        elif isinstance(value, Mapping) and part in value:
            name, value = f"{name}.{part}", value[part]
        elif fault["type"] == "missing" and part == fault["loc"][-1]:
            name = f"{name}.{part}"
    return name.lstrip(".")


def _keys_beside(location: Sequence[int | str], model: type[BaseModel]) -> list[str]:
    """The keys allowed in the table that holds the last part of `location`."""
    models = [model]
    for part in location[:-1]:
        fields = [f for m in models for name, f in m.model_fields.items() if part in (name, f.alias)]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return [field.alias or name for m in models for name, field in m.model_fields.items()]


def _models_in(annotation: object) -> list[type[BaseModel]]:
    return [leaf for leaf in _leaves(annotation) if isinstance(leaf, type) and issubclass(leaf, BaseModel)]


def _leaves(annotation: object) -> Iterator[object]:
    """The types and literal values that an annotation is built from."""
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _leaves(argument)
    else:
        yield annotation
