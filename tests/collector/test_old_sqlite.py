"""Python uses the system's SQLite, which is 3.26 on RHEL 8 and 3.34 on RHEL 9."""

import re
import sqlite3

import numpy as np

from tests.collector.telemetry import batch, device, ending, events, incident, opening, refit, scrape, status
from walkfit_collector import downsampling, launches, view
from walkfit_collector.store import Store
from walkfit_core.wire import collector_pb2 as pb

#: Add one only if SQLite 3.26 has it.
FUNCTIONS = {"count", "ifnull", "length", "max", "printf", "substr", "sum", "total"}

LATER_SYNTAX = re.compile(
    r"ON CONFLICT\s+DO|ON CONFLICT.*ON CONFLICT|\bRETURNING\b|\bSTRICT\b|\bNULLS (FIRST|LAST)"
    r"|\bGENERATED\b|\bDROP COLUMN\b|\b(RIGHT|FULL)( OUTER)? JOIN\b|\bDISTINCT FROM\b|\bsqlite_schema\b|->"
    r"|\bMATERIALIZED\b|\bFILTER\b|^UPDATE[^(]*\bFROM\b",
    re.IGNORECASE | re.DOTALL,
)


def test_the_store_uses_no_syntax_or_function_from_after_3_26(monkeypatch, tmp_path):
    statements, functions, connect = set(), set(), sqlite3.connect

    def authorise(action, _, name, *rest):
        if action == sqlite3.SQLITE_FUNCTION:
            functions.add(name)
        return sqlite3.SQLITE_OK

    def watched(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(statements.add)
        connection.set_authorizer(authorise)
        return connection

    monkeypatch.setattr(sqlite3, "connect", watched)
    monkeypatch.setattr(downsampling, "SAMPLE_BUDGET_BYTES", 2000)
    monkeypatch.setattr(launches, "KEPT_MODELS", 2)
    wide = pb.Planned(number=2, terms=["x"] * 300)
    for _ in range(2):
        with Store(tmp_path / "runs.db") as store:
            store.record([opening("ab"), batch("a", range(1, 60)), incident(1, pb.Incident.AGENT_DOWN, "b")])
            store.record(
                [batch("b", [1], plan=2, optimum=np.ones(300)), events((1, wide), (1, pb.Waiting()))]
            )
            store.record_run(ending(60))
            view.build(store.recording(store.runs()[0].id))
            for number in range(12):
                store.record(refit(number))
            store.record_run(status(device("a")))
            scrape(store)
    assert {statement.split()[0] for statement in statements} >= {"CREATE", "INSERT", "UPDATE", "DELETE"}
    assert [statement for statement in statements if LATER_SYNTAX.search(statement)] == []
    assert set() < functions <= FUNCTIONS
