"""The page as one file that holds its style, script and first data, so that it can be saved."""

import base64
import hashlib
from importlib.resources import files
from string import Template


def _asset(name: str) -> str:
    return (files("controller.daemon.monitoring.status") / "assets" / name).read_text(
        encoding="utf-8"
    )


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


_HTML = Template(_asset("page.html"))
_STYLE = _asset("page.css")
_SCRIPT = "\n".join(map(_asset, ("parts.js", "chart.js", "panels.js", "plans.js", "page.js")))

POLICY = (
    f"default-src 'none'; style-src {_digest(_STYLE)}; script-src {_digest(_SCRIPT)}; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
)
"""The Content-Security-Policy: nothing runs or loads but the page's own code and data."""


def page(status_json: str) -> str:
    # In a script element, only "<" can end the data early.
    return _HTML.substitute(style=_STYLE, script=_SCRIPT, data=status_json.replace("<", r"\u003c"))
