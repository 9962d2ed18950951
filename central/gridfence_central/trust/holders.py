"""The holders of certificates, and the names by which the broker knows them."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import PurePath
from urllib.parse import quote

from gridfence_shared.errors import InputError
from gridfence_shared.topics import escape_site

_MAX_NAME_BYTES = 64  # X.509's limit on a common name.


class Role(StrEnum):
    BROKER = "broker"
    CENTRAL = "central"
    SITE = "site"


@dataclass(frozen=True)
class Holder:
    role: Role
    name: str

    def __post_init__(self) -> None:
        if not self.name or not self.name.isprintable() or self.name != self.name.strip():
            mend = "Use printable characters, with no space at either end."
            raise InputError(self.label, "not a usable name", mend)
        if len(self.common_name.encode()) > _MAX_NAME_BYTES:
            cause = f"the name is over the {_MAX_NAME_BYTES} bytes that a certificate can hold"
            raise InputError(self.label, cause, "Shorten it.")

    @property
    def label(self) -> str:
        return "the broker" if self.role is Role.BROKER else f"{self.role} {self.name!r}"

    @property
    def common_name(self) -> str:
        """The certificate's name, which mosquitto takes as both user name and client id.

        A site's is its level in a topic. Escaping never writes `%%`, so no site can hold another role's.
        """
        escaped = escape_site(self.name)
        return escaped if self.role is Role.SITE else f"{self.role}%%{escaped}"

    @property
    def bundle(self) -> PurePath:
        """The holder's folder within the authority's."""
        if self.role is Role.BROKER:
            return PurePath(self.role)
        name = quote(self.name, safe="")
        return PurePath(self.role, f"%2E{name[1:]}" if name.startswith(".") else name)


BROKER = Holder(Role.BROKER, "mosquitto")
