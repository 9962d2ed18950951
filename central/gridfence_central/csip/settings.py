"""The configuration file of `gridfence csip`."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from gridfence_shared.config import ExistingFile, Section, load_toml
from gridfence_shared.errors import InputError
from gridfence_shared.mqtt import is_loopback
from gridfence_shared.text import read_text

PASSWORD_VARIABLE = "GRIDFENCE_CSIP_PASSWORD"


class ServerSettings(Section):
    url: str
    user: str = Field(pattern=r"^[^:]+$")
    password_file: ExistingFile | None = None
    ca: ExistingFile | None = None
    allow_plain_http: bool = False
    addressing: Literal["site", "site-group"] = "site"
    timeout_s: float = Field(30, gt=0, le=600)
    attempts: int = Field(5, ge=1, le=20)
    retry_s: float = Field(1, ge=0, le=600)
    """The first wait after a failure. Each further one is twice the last."""

    @field_validator("url")
    @classmethod
    def _is_a_bare_address(cls, url: str) -> str:
        # Neither fault repeats the address, which may hold a password.
        if "@" in url or "?" in url or "#" in url:
            raise ValueError("it cannot hold a user, a password or a query. Use user and password_file")
        try:
            parts = urlsplit(url)
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or not url.isascii() or not url.isprintable() or " " in url:
            raise ValueError("not a web address. Write it as https://HOST:PORT")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _protects_the_password(self) -> Self:
        parts = urlsplit(self.url)
        if parts.scheme == "http" and not (self.allow_plain_http or is_loopback(parts.hostname or "")):
            raise ValueError("http would expose the password. Use https, or set allow_plain_http = true")
        return self

    def password(self) -> SecretStr:
        secret = read_text(self.password_file, 10_000).strip("\n") if self.password_file else None
        if not (secret := secret or os.environ.get(PASSWORD_VARIABLE)):
            mend = f"Put it in the file that server.password_file names, or in {PASSWORD_VARIABLE}."
            raise InputError(self.url, "there is no password", mend)
        return SecretStr(secret)


class LimitSettings(Section):
    """The reactive power, with export positive, that a site may have while it follows a limit."""

    q_min_kvar: float
    q_max_kvar: float
    default_export_kw: float | None = Field(None, ge=0, le=1e6)
    """Can only lower the schedules' own fallback, or stand in where they have none."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.q_min_kvar > self.q_max_kvar:
            raise ValueError("q_min_kvar is above q_max_kvar. Swap them")
        return self


class GroupSettings(Section):
    description: str = Field("Gridfence", min_length=1, max_length=32)
    primacy: int = Field(1, ge=0, le=255)
    fsa_id: int = Field(1, ge=1)
    set_default: bool = True


class CsipSettings(Section):
    format: Literal[1] = 1
    nmis: ExistingFile | None = None
    """Without it, each site's name is its NMI."""
    server: ServerSettings
    limits: LimitSettings
    group: GroupSettings = GroupSettings()


def load_csip_settings(path: Path, overrides: Iterable[str] = ()) -> CsipSettings:
    return load_toml(path, CsipSettings, overrides)
