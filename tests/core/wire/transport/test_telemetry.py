from walkfit import background
from walkfit_core.wire.collector_pb2 import Recorded, RunBatch, RunEvent
from walkfit_core.wire.collector_pb2_grpc import CollectorServicer, add_CollectorServicer_to_server
from walkfit_core.wire.tls.security import Security
from walkfit_core.wire.transport import endpoints
from walkfit_core.wire.transport.telemetry import TelemetryExporter


def test_a_exporter_merges_only_batches_of_one_run_and_shows_its_grant_with_each():
    calls = []

    class Collector(CollectorServicer):
        async def RecordRun(self, batch, context):
            calls.append((batch.run, [event.id for event in batch.events], batch.grant))
            return Recorded()

        RecordAgent = RecordRun

    async def deliver():
        def register(server):
            add_CollectorServicer_to_server(Collector(), server)

        async with endpoints.serving(
            "Collector", register, "127.0.0.1:0", Security(), max_message=2**20
        ) as at:
            exporter = TelemetryExporter(at, Security(), grant=b"grant")
            for run, event in ("a1", "a2", "b1"):
                exporter.send(RunBatch(run=run, events=[RunEvent(id=event)]))
            await exporter.close()

    background.run(deliver())
    assert calls == [("a", ["1", "2"], b"grant"), ("b", ["1"], b"grant")]
