"""The file being read: its options, and the way that findings about it are put to its user."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from gridfence_shared.errors import InputError
from gridfence_shared.meters.options import MeterOptions
from gridfence_shared.text import printable

_MAX_NAMES_SHOWN = 6
_MAX_NAME_LENGTH = 60


@dataclass(frozen=True)
class Source:
    """`keys` is the prefix of the options' TOML keys, and `member` the name of a file within a zip."""

    path: Path
    options: MeterOptions
    keys: str = ""
    member: str = ""
    notes: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def fault(self, cause: str, mend: str = "", line: int | None = None) -> InputError:
        place = f"{self.path}, {self.member!r}" if self.member else str(self.path)
        return InputError(place if line is None else f"{place}, line {line}", cause, mend)

    def ambiguity(self, cause: str, option: str, *choices: str, line: int | None = None) -> InputError:
        return self.fault(cause, f"Settle it with {self.setting(option, *choices)}.", line)

    def assume(self, sentence: str, option: str, alternative: str) -> None:
        """Say what was concluded from the data, and how to overrule it."""
        self.note(f"{sentence} If that is wrong, use {self.setting(option, alternative)}.")

    def setting(self, option: str, *choices: str) -> str:
        """How to set `option`, as a TOML key, and as a flag too unless the options came from a section."""
        if self.keys:
            return f"{self.keys}{option} = {' or '.join(_toml_value(option, each) for each in choices)}"
        flag = option.replace("_", "-")
        switches = {"true": f"--{flag}", "false": f"--no-{flag}"}
        flags = " or ".join(switches.get(choice, f"--{flag} {_argument(choice)}") for choice in choices)
        return f"{flags} (in a TOML file, {option} = {_toml_value(option, choices[0])})"


def listed(names: Iterable[str]) -> str:
    """The first few of a user's names, quoted so that control characters stay inert."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(repr(name[:_MAX_NAME_LENGTH]) for name in distinct[:_MAX_NAMES_SHOWN])
    more = len(distinct) - _MAX_NAMES_SHOWN
    return f"{shown} and {more} more" if more > 0 else shown


def _toml_value(option: str, choice: str) -> str:
    bare = choice in ("true", "false") or option == "interval_minutes"
    return choice if bare else f'"{printable(choice)}"'


def _argument(choice: str) -> str:
    return choice if re.fullmatch(r"[\w+:/.-]+", choice) else repr(choice)
