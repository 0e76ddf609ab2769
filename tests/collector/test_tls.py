from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.collector.telemetry import LAUNCH, batch, opening, run_id
from walkfit_core.launches import new_launch, new_run
from walkfit_core.wire.collector_pb2_grpc import CollectorStub
from walkfit_core.wire.coordinator_pb2 import Charter, Grant
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Identity, Security

KEY = ec.generate_private_key(ec.SECP256R1())


def certificate(name):
    def subject(name):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])

    now, hour = datetime.now(UTC), timedelta(hours=1)
    return (
        x509.CertificateBuilder(
            subject("authority"),
            subject(name),
            KEY.public_key(),
            x509.random_serial_number(),
            now - hour,
            now + hour,
        )
        .add_extension(x509.BasicConstraints(ca=name == "authority", path_length=None), critical=True)
        .sign(KEY, hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )


def identity(name):
    key = KEY.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Identity(certificate("authority"), certificate(name), key)


@pytest.fixture
def accepts(serve):
    address = serve(http=None, security=Security(identity(COLLECTOR))).grpc

    def accepts(caller, method, request):
        own = identity(caller)
        credentials = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
        options = [("grpc.ssl_target_name_override", COLLECTOR), ("grpc.enable_http_proxy", 0)]
        with grpc.secure_channel(address, credentials, options) as channel:
            code = getattr(CollectorStub(channel), method).future(request, timeout=30).code()
        return {grpc.StatusCode.OK: True, grpc.StatusCode.PERMISSION_DENIED: False}[code]

    return accepts


def test_a_caller_may_speak_only_for_the_name_in_its_certificate(accepts, serve, store):
    assert accepts(COORDINATOR, "RecordRun", opening(["a", "b"]))
    assert accepts("a", "RecordAgent", batch("a", [1]))
    assert not accepts("a", "RecordAgent", batch("b", [1]))
    assert not accepts("a", "RecordRun", opening(["a"], run="forged"))
    serve.stop()
    assert [(run.id, run.totals.hops) for run in store.runs()] == [("run", 100)]


def test_a_deputy_may_record_only_what_the_coordinators_grant_covers(accepts, store):
    def charter(*deputies):
        return Charter(launch=LAUNCH, deputies=[{"name": name} for name in deputies]).SerializeToString()

    sound = grants.sign(Security(identity(COORDINATOR)), charter("a", "b"))

    def records(caller="a", run=run_id(1), leader=None, grant=sound):  # noqa: B008
        request = opening("ab", run, leader=leader or caller)
        request.grant = grant if isinstance(grant, bytes) else grant.SerializeToString()
        return accepts(caller, "RecordRun", request)

    altered = Grant(charter=charter("c"), signature=sound.signature, certificate=sound.certificate)
    assert not records("c")
    assert not records("c", grant=altered)
    assert not records(grant=Grant(charter=sound.charter))
    assert not records(grant=grants.sign(Security(identity("a")), sound.charter))
    assert not records(grant=b"\xff")
    assert not records(run=new_run(new_launch()))
    assert not records(run=LAUNCH)
    assert not records(run=f"{LAUNCH}-kept-for-ever")
    assert not records(leader=COORDINATOR)
    assert not records(leader="b")
    assert store.runs() == []
    assert records("b")
    assert [run.leader for run in store.runs()] == ["b"]
