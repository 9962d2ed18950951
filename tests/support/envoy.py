"""A stand-in for envoy's admin API on loopback. Requests and replies go through envoy-schema's own models."""

import base64
import json
import re
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from envoy_schema.admin.schema import site, site_control, site_group, uri
from pydantic import TypeAdapter, ValidationError

USER, PASSWORD = "admin", "s3cret pässword"
TOKEN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
STAMPS = dict.fromkeys(("created_time", "changed_time"), datetime(2026, 1, 1, tzinfo=UTC))
PAGE_LIMIT = 7


class Refusal(Exception):
    """Holds a status and a detail."""


class FakeEnvoy:
    """Like the real one, it stores a control that is sent twice twice, and marks the first superseded.

    The installed schema addresses controls by site group. For servers that address them by site, the same
    models are used with that one field renamed.

    `faults` maps the number of a write, from 1, to "lose reply", "reset", "stall", "ignore" or a status.
    """

    def __init__(self, nmis, by_group=False, tls=None):
        self.sites = dict(enumerate(nmis, start=101))
        self.target = "site_group_id" if by_group else "site_id"
        self.site_groups, self.control_groups, self.controls, self.defaults = {}, [], [], {}
        self.faults, self.writes, self.read_faults = {}, [], []
        self.resume, self.finished = threading.Event(), threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.envoy = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.resume.set()
        self._server.shutdown()
        self._server.server_close()

    def limits_at(self, nmi, instant):
        """The export and import limits of the live control that reaches a site, or None."""
        site_id = next(number for number, known in self.sites.items() if known == nmi)
        targets = (
            [site_id] if self.target == "site_id" else [g["site_group_id"] for g in self._groups_of(site_id)]
        )
        live = [c for c in self.controls if c.site_group_id in targets and not c.superseded]
        found = [
            (c.export_limit_watts, c.import_limit_watts) for c in live if c.start_time <= instant < _end(c)
        ]
        assert len(found) <= 1
        return found[0] if found else None

    def answer(self, method, path, query, body):
        for template, handlers in {
            uri.SiteListUri: {"GET": self._sites},
            uri.SiteGroupListUri: {"GET": self._site_groups, "POST": self._add_site_group},
            uri.SiteGroupUri: {"GET": self._site_group},
            uri.SiteGroupAssignmentsListUri: {"GET": self._members, "POST": self._add_member},
            uri.SiteControlGroupListUri: {"GET": self._control_groups, "POST": self._add_control_group},
            uri.SiteControlGroupDefaultUri: {"GET": self._default, "POST": self._set_default},
            uri.SiteControlUri: {"GET": self._controls, "POST": self._add_controls},
        }.items():
            if (match := re.fullmatch(re.sub(r"{\w+}", "([^/]+)", template), path)) and method in handlers:
                return handlers[method](*match.groups(), body if method == "POST" else query)
        raise Refusal(404, "Not Found")

    def _groups_of(self, site_id):
        return [group for group in self.site_groups.values() if site_id in group["members"]]

    def _sites(self, query):
        same = {"aggregator_id": 1, "timezone_id": "UTC", "lfdi": "ab", "sfdi": 1, "device_category": 0}
        same |= dict.fromkeys(("der_config", "der_availability", "der_status")) | STAMPS
        sites = [
            {"site_id": n, "nmi": nmi, "groups": self._groups_of(n), **same} for n, nmi in self.sites.items()
        ]
        return _page(site.SitePageResponse, "sites", sites, query)

    def _site_group(self, name, _query):
        if name not in self.site_groups:
            raise Refusal(404, "no such group")
        group = self.site_groups[name]
        return site_group.SiteGroupResponse(**group, total_sites=len(group["members"])).model_dump(
            mode="json"
        )

    def _site_groups(self, query):
        groups = [self._site_group(name, query) for name in self.site_groups]
        return _page(site_group.SiteGroupPageResponse, "groups", groups, query)

    def _add_site_group(self, body):
        request = site_group.SiteGroupRequest.model_validate(body, extra="forbid")
        if self.target == "site_id" or request.name in self.site_groups:
            raise Refusal(405 if self.target == "site_id" else 400, "cannot create it")
        number = len(self.site_groups) + 1
        self.site_groups[request.name] = {"site_group_id": number, "members": [], **dict(request), **STAMPS}

    def _members(self, name, query):
        members = [
            {"site_id": n, "site_group_assignment_id": n, **STAMPS} for n in self.site_groups[name]["members"]
        ]
        return _page(site_group.SiteGroupAssignmentPageResponse, "assignments", members, query)

    def _add_member(self, name, body):
        site_id = site_group.SiteGroupAssignmentRequest.model_validate(body, extra="forbid").site_id
        if site_id in self.site_groups[name]["members"]:
            raise Refusal(400, "already assigned")
        self.site_groups[name]["members"].append(site_id)

    def _control_groups(self, query):
        return _page(
            site_control.SiteControlGroupPageResponse, "site_control_groups", self.control_groups, query
        )

    def _add_control_group(self, body):
        request = site_control.SiteControlGroupRequest.model_validate(body, extra="forbid")
        self.control_groups.append(
            {"site_control_group_id": len(self.control_groups) + 1, **dict(request), **STAMPS}
        )

    def _default(self, group_id, _query):
        if group_id not in self.defaults:
            raise Refusal(404, "no default")
        model = site_control.SiteControlGroupDefaultResponse
        fields = dict.fromkeys(model.model_fields) | STAMPS
        return model(**fields | {"server_default_export_limit_watts": self.defaults[group_id]}).model_dump(
            mode="json"
        )

    def _set_default(self, group_id, body):
        request = site_control.SiteControlGroupDefaultRequest.model_validate(body, extra="forbid")
        assert list(request.model_dump(exclude_none=True)) == ["export_limit_watts"]
        self.defaults[group_id] = request.export_limit_watts.value

    def _controls(self, _group_id, query):
        page = _page(site_control.SiteControlPageResponse, "controls", self.controls, query)
        for control in page["controls"]:
            control[self.target] = control.pop("site_group_id")
        return page

    def _add_controls(self, _group_id, body):
        if any(self.target not in control for control in body):
            raise Refusal(422, f"{self.target}: field required")
        for control in body:
            control["site_group_id"] = control.pop(self.target)
        for request in TypeAdapter(list[site_control.SiteControlRequest]).validate_python(
            body, extra="forbid"
        ):
            for old in self.controls:
                if old.site_group_id == request.site_group_id:
                    old.superseded |= old.start_time < _end(request) and request.start_time < _end(old)
            fields = {"site_control_id": len(self.controls) + 1, "superseded": False, **STAMPS}
            self.controls.append(site_control.SiteControlResponse(**dict(request), **fields))


def _end(control):
    return control.start_time + timedelta(seconds=control.duration_seconds)


def _page(model, key, items, query):
    start, limit = int(query.get("start", 0)), min(int(query.get("limit", 100)), PAGE_LIMIT)
    fields = {"total_count": len(items), "start": start, "limit": limit, key: items[start : start + limit]}
    return model(**dict.fromkeys(model.model_fields) | fields).model_dump(mode="json")


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        faults = self.server.envoy.read_faults
        self._serve(None, faults.pop(0) if faults else None)

    def do_POST(self):
        envoy = self.server.envoy
        envoy.writes.append(self.path)
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._serve(body, envoy.faults.get(len(envoy.writes)))

    def log_message(self, *_):
        pass

    def _serve(self, body, fault):
        envoy, url = self.server.envoy, urlsplit(self.path)
        if fault == "reset":
            return
        if fault == "stall":
            envoy.resume.wait()
        try:
            if self.headers["Authorization"] != f"Basic {TOKEN}":
                raise Refusal(401, f"not allowed: {self.headers['Authorization']}")
            if fault == "ignore" or isinstance(fault, int):
                raise Refusal(201 if fault == "ignore" else fault, "as asked")
            status, reply = 200, envoy.answer(self.command, url.path, dict(parse_qsl(url.query)), body)
        except Refusal as refusal:
            status, reply = refusal.args[0], {"detail": refusal.args[1]}
        except ValidationError as error:
            status, reply = 422, {"detail": str(error)}
        if fault == "stall":
            envoy.finished.set()
        elif fault != "lose reply":
            self._reply(status, json.dumps(reply).encode())

    def _reply(self, status, content):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Location", "/elsewhere")
        self.send_header("Retry-After", "7" if status == 429 else "")
        self.end_headers()
        self.wfile.write(content)
