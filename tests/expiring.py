"""A fleet's folders of certificates, and a clock that a test can move past their dates."""

import logging
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

import walkfit
from tests import pooled
from walkfit.certs import issue
from walkfit_core.wire.tls import expiry, security
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security

FRAMES = pooled.generate([40, 50, 60])
SITES = ["site0", "site1", "site2"]


class Folders:
    """Every certificate lasts a year at first. Only walkfit reads the moved clock; TLS reads the real one."""

    def __init__(self, root):
        self.root, self.days_ahead = root, 0
        issue(root, [COORDINATOR, COLLECTOR, *SITES], operators=["ada"])

    def __getitem__(self, name):
        return self.root / name

    def now(self):
        return time.time() + timedelta(days=self.days_ahead).total_seconds()

    def renew(self, name, days=365, *, new_key=False):
        """Returns the date of expiry, as messages give it."""
        if new_key:
            shutil.rmtree(self[name])
        issue(self.root, [name], days=days, renew=not new_key)
        return f"{datetime.fromtimestamp(self.expires(name), UTC):%Y-%m-%d %H:%M} UTC"

    def expires(self, name):
        pem = (self[name] / "cert.pem").read_bytes()
        return x509.load_pem_x509_certificate(pem).not_valid_after_utc.timestamp()

    def security(self, name):
        return Security.load(self[name], name)

    def agent(self, name, coordinator, **options):
        data = options.pop("data", FRAMES[SITES.index(name)])
        return walkfit.start_agent(name, data, coordinator=coordinator, tls=self[name], **options)


@pytest.fixture(name="tls")
def folders(tmp_path, monkeypatch, caplog):
    made = Folders(tmp_path / "certs")
    monkeypatch.setattr(expiry, "now", made.now)
    monkeypatch.setattr(security, "_POLL_SECONDS", 0.05)
    caplog.set_level(logging.INFO)
    return made
