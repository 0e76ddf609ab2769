"""The dashboard as one HTML document.

The live page and a report differ only in where their data comes from.
"""

import base64
import functools
import hashlib
import re
from importlib import resources

from walkfit_collector import view

_IMPORT = re.compile(r'^import \{[^}]*\} from "\./([\w.]+)";\n', re.MULTILINE)


def render(data: object = None) -> str:
    """Return the page's HTML. With `data` the page is self-contained.

    Without it, the page polls the collector.
    """
    parts = {
        "policy": policy(live=data is None),
        "style": _style(),
        "script": _script(),
        # With no "<" in it, no name can end the element that holds the data.
        "data": view.dumps(data).replace("<", "\\u003c"),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], _read("index.html"))


def policy(*, live: bool) -> str:
    """Return a Content-Security-Policy that allows the page's own script and style, and no other."""
    return (
        f"default-src 'none'; script-src {_digest(_script())}; style-src {_digest(_style())}; "
        "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
        + ("; connect-src 'self'" if live else "")
    )


def _style() -> str:
    return "".join(map(_read, ("page.css", "charts.css", "tables.css", "fleet.css")))


@functools.cache
def _script() -> str:
    """Concatenate the JavaScript modules in import order, because a page on file:// cannot load modules.

    They then share one scope, so their top-level names must differ.
    """
    sources: dict[str, str] = {}

    def add(name: str) -> None:
        if name not in sources:
            for imported in _IMPORT.findall(_read(name)):
                add(imported)
            sources[name] = _IMPORT.sub("", _read(name))

    add("main.js")
    return "\n".join(sources.values())


@functools.cache
def _read(name: str) -> str:
    return (resources.files("walkfit_collector") / "static" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
