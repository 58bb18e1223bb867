"""The dashboard at `/ui`: pages drawn on the server, with no script and nothing from elsewhere."""

from taskbell.server.dashboard import actions, entrance, pages
from taskbell.server.dashboard.entrance import error_page, is_dashboard

__all__ = ["ROUTERS", "error_page", "is_dashboard"]

ROUTERS = (entrance.router, pages.router, actions.router)
