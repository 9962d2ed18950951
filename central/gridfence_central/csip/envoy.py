"""The parts of envoy's admin API that hold sites, groups and controls."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from functools import cache
from typing import Any, TypeVar, cast
from urllib.parse import urlencode

from pydantic import AwareDatetime, BaseModel, TypeAdapter, ValidationError

from gridfence_central.csip.controls import Control
from gridfence_central.csip.settings import GroupSettings
from gridfence_central.csip.transport import NOT_THE_API, PassingFault, Transport
from gridfence_shared.text import iso_utc

_PAGE = 500
_OTHER_DEFAULTS = (
    "import_limit_watts",
    "generation_limit_watts",
    "load_limit_watts",
    "ramp_rate_percent_per_second",
    "storage_target_watts",
)

_adapter: Callable[[object], TypeAdapter[Any]] = cache(TypeAdapter)

T = TypeVar("T")
ModelT = TypeVar("ModelT", bound=BaseModel)


class _Membership(BaseModel):
    site_group_id: int


class Site(BaseModel):
    site_id: int
    nmi: str | None
    groups: list[_Membership] = []


class _SiteGroup(BaseModel):
    site_group_id: int
    name: str
    total_sites: int


class _Assignment(BaseModel):
    site_id: int


class _ControlGroup(BaseModel):
    site_control_group_id: int
    description: str
    primacy: int


class _StoredControl(BaseModel):
    site_control_id: int
    site_id: int | None = None
    site_group_id: int | None = None
    start_time: AwareDatetime
    duration_seconds: int
    export_limit_watts: float | None = None
    import_limit_watts: float | None = None
    superseded: bool = False


class _Default(BaseModel):
    server_default_export_limit_watts: float | None


class Envoy:
    """Each method that creates something looks for it first, and again after any doubt."""

    def __init__(self, transport: Transport, by_group: bool) -> None:
        self._transport, self._by_group = transport, by_group

    def sites(self) -> list[Site]:
        return self._list("/site", "sites", Site)

    def control_group(self, settings: GroupSettings) -> int:
        def find() -> _ControlGroup | None:
            groups = self._list("/site_control_group", "site_control_groups", _ControlGroup)
            ours = (group for group in groups if group.description == settings.description)
            return min(ours, key=lambda group: group.site_control_group_id, default=None)

        group = self._ensure(find, "/site_control_group", settings.model_dump(exclude={"set_default"}))
        if group.primacy != settings.primacy:
            cause = f"its group {group.description!r} has primacy {group.primacy}, and not {settings.primacy}"
            raise self._transport.refusal(
                cause, "Set group.primacy to match, or use another group.description."
            )
        return group.site_control_group_id

    def set_default(self, group_id: int, export_watts: int) -> None:
        """Setting a value twice is harmless, but each setting notifies every site."""
        path = f"/site_control_group/{group_id}/default"

        def find() -> _Default | None:
            reply = self._transport.get(path, optional=True)
            default = None if reply is None else self._parse(_Default, reply, path)
            return default if default and default.server_default_export_limit_watts == export_watts else None

        self._ensure(
            find, path, dict.fromkeys(_OTHER_DEFAULTS) | {"export_limit_watts": {"value": export_watts}}
        )

    def targets(self, sites: Iterable[Site]) -> dict[int, int]:
        """What a control must name to reach each site alone, by `site_id`."""
        if not self._by_group:
            return {site.site_id: site.site_id for site in sites}
        groups = {group.name: group for group in self._list("/site_group", "groups", _SiteGroup)}
        return {site.site_id: self._own_group(site, groups) for site in sites}

    def controls(self, group_id: int, since: datetime) -> list[Control]:
        """The group's live controls in order of creation. Older servers ignore `since`."""
        path = f"/site_control_group/{group_id}/controls"
        stored = self._list(path, "controls", _StoredControl, start_time_since=iso_utc(since))
        live = sorted((c for c in stored if not c.superseded), key=lambda control: control.site_control_id)
        return [self._control(control) for control in live]

    def add_controls(self, group_id: int, controls: Sequence[Control]) -> None:
        body = [
            {
                "site_group_id" if self._by_group else "site_id": control.target,
                "calculation_log_id": None,
                "start_time": iso_utc(control.start),
                "duration_seconds": round((control.end - control.start).total_seconds()),
                "export_limit_watts": control.export_watts,
                "import_limit_watts": control.import_watts,
            }
            for control in controls
        ]
        self._transport.post(f"/site_control_group/{group_id}/controls", body)

    def _control(self, stored: _StoredControl) -> Control:
        target = stored.site_group_id if self._by_group else stored.site_id
        if target is None:
            other = "site" if self._by_group else "site-group"
            raise self._transport.refusal(
                "it addresses controls the other way", f'Set server.addressing = "{other}".'
            )
        end = stored.start_time + timedelta(seconds=stored.duration_seconds)
        return Control(target, stored.start_time, end, stored.export_limit_watts, stored.import_limit_watts)

    def _own_group(self, site: Site, known: dict[str, _SiteGroup]) -> int:
        name = f"gridfence-site-{site.site_id}"
        path = f"/site_group/{name}"

        def find_group() -> _SiteGroup | None:
            reply = self._transport.get(path, optional=True)
            return None if reply is None else self._parse(_SiteGroup, reply, path)

        def find_member() -> _Assignment | None:
            members = self._list(f"{path}/assignments", "assignments", _Assignment)
            return next((member for member in members if member.site_id == site.site_id), None)

        group = known.get(name) or self._ensure(
            find_group, "/site_group", {"name": name, "default_group": False}
        )
        is_member = any(each.site_group_id == group.site_group_id for each in site.groups)
        if group.total_sites > is_member:
            raise self._transport.refusal(f"its site group {name} holds another site", "Take that site out.")
        if not is_member:
            self._ensure(find_member, f"{path}/assignments", {"site_id": site.site_id})
        return group.site_group_id

    def _ensure(self, find: Callable[[], T | None], path: str, body: object) -> T:
        """What `find` gives, after posting `body` if it gave nothing."""
        failures, accepted = 0, False
        while (found := find()) is None:
            if accepted:
                raise self._transport.refusal(f"it accepted POST {path}, but does not show it", NOT_THE_API)
            try:
                self._transport.post(path, body)
                accepted = True
            except PassingFault as fault:
                failures += 1
                self._transport.recover(fault, failures)
        return found

    def _list(self, path: str, key: str, model: type[ModelT], **filters: str) -> list[ModelT]:
        items: list[ModelT] = []
        while True:
            page = self._transport.get(
                f"{path}?{urlencode({'start': len(items), 'limit': _PAGE, **filters})}"
            )
            fields = self._parse(dict[str, object], page, path)
            found = [
                self._parse(model, item, path) for item in self._parse(list[object], fields.get(key), path)
            ]
            items += found
            if not found or len(items) >= self._parse(int, fields.get("total_count"), path):
                return items

    def _parse(self, kind: type[T], value: object, path: str) -> T:
        try:
            return cast(T, _adapter(kind).validate_python(value))
        except ValidationError:
            raise self._transport.refusal(f"the reply to GET {path} is not envoy's", NOT_THE_API) from None
