"""Central's HTTP face: the API, its tokens and metrics, and the dashboard."""

from gridfence_central.web.app import create_app, sign_in_link
from gridfence_central.web.server import HttpServer
from gridfence_central.web.tokens import TokenRole, create_token

__all__ = ["HttpServer", "TokenRole", "create_app", "create_token", "sign_in_link"]
