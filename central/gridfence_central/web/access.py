"""Who may do what. It is settled before any route is chosen or any body read, so no route can forget it."""

import hmac
import logging
from http import HTTPStatus

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from gridfence_central.service.operations import Operations
from gridfence_central.web.limits import RateLimit
from gridfence_central.web.problems import EXPECTED_ERRORS, problem_response
from gridfence_central.web.tokens import ADMIN_NAME, Holder, TokenRole, find_holder, hash_token

log = logging.getLogger(__name__)

_OPEN_BUT_COSTLY = ("/metrics", "/readyz")
_SAFE_TOKEN_LENGTH = 20


class Gate:
    """Under /api, reading takes any token and all else takes an operator's."""

    def __init__(self, app: ASGIApp, operations: Operations, limit: RateLimit, admin_token: str) -> None:
        self._app = app
        self._operations = operations
        self._limit = limit
        self._admin_hash = hash_token(admin_token) if admin_token else ""
        if 0 < len(admin_token) < _SAFE_TOKEN_LENGTH:
            log.warning(
                "GRIDFENCE_ADMIN_TOKEN could be guessed: use %d characters or more", _SAFE_TOKEN_LENGTH
            )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, app = Request(scope), self._app
        try:
            if scope["path"].startswith("/api/"):
                request.state.holder = await run_in_threadpool(self._admit, request)
            elif scope["path"] in _OPEN_BUT_COSTLY:
                self._limit.charge(f"monitor {_address(request)}")
        except EXPECTED_ERRORS as error:
            app = problem_response(error)
        await app(scope, receive, send)

    def _admit(self, request: Request) -> Holder:
        holder = self._identify(request.headers.get("Authorization", ""))
        # Strangers have allowances of their own, so that they cannot use up anyone else's.
        self._limit.charge(f"token {holder.name}" if holder else f"stranger {_address(request)}")
        if holder is None:
            detail = "This needs a token that is in force, sent as 'Authorization: Bearer TOKEN'."
            raise HTTPException(HTTPStatus.UNAUTHORIZED, detail, {"WWW-Authenticate": "Bearer"})
        if request.method not in ("GET", "HEAD") and holder.role is not TokenRole.OPERATOR:
            raise HTTPException(HTTPStatus.FORBIDDEN, "This needs an operator's token, not a viewer's.")
        return holder

    def _identify(self, authorization: str) -> Holder | None:
        scheme, _, token = authorization.partition(" ")
        if scheme.lower() != "bearer" or not (token := token.strip()):
            return None
        if hmac.compare_digest(hash_token(token), self._admin_hash):
            return Holder(ADMIN_NAME, TokenRole.OPERATOR)
        with self._operations.store.read() as connection:
            return find_holder(connection, token, self._operations.clock.now())


def _address(request: Request) -> str:
    return request.client.host if request.client else ""
