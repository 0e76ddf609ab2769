"""Which fields of an answer are masked. Members of different releases must agree on them."""

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from walkfit_core.maths.secure_aggregation.fixed_point import GarbledError
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.questions import QUESTIONS
from walkfit_core.wire.secure_aggregation import summands

#: The fields that release bc03ced masks, whether they are set or not.
RELEASED = {
    "reading": "loss gradient curvature null_model",
    "product": "value",
    "pooled": "rows rows_dropped weight offset saturated sums squares gram",
    "gathered": "sum",
    "findings.examined": "loss pearson score_high blur pull bend curvature meat misses",
    "findings.moved": "gaining losing",
    "findings.sounded": "pulls secants concave",
    "findings.traced": "rises",
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_answer_masks_the_released_fields(path):
    outer, _, inner = path.partition(".")
    (kind,) = (kind for kind, each in QUESTIONS.items() if path in (one.path for one in each.sums))
    masked = summands.of(kind, pb.Report(**{outer: {inner: {}} if inner else {}}))
    expected = {f"{path}.{name}" for name in RELEASED[path].split()}
    assert masked.keys() == expected, (
        "A new field must be `optional`, or a mixed fleet's masks do not cancel."
    )


def with_a_new_sum():
    """Return Report, Moments and Pooled as they would be with one more optional field."""
    file = descriptor_pb2.FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)
    for message in file.message_type:
        if message.name in ("Moments", "Pooled"):
            field = message.field.add(name="extra", number=999, type="TYPE_DOUBLE", proto3_optional=True)
            field.oneof_index = len(message.oneof_decl)
            message.oneof_decl.add(name="_extra")
    types = descriptor_pool.DescriptorPool().AddSerializedFile(file.SerializeToString()).message_types_by_name
    return [message_factory.GetMessageClass(types[name]) for name in ("Report", "Moments", "Pooled")]


@pytest.mark.parametrize("given", [{}, {"extra": 0.0}, {"extra": 2.5}])
def test_a_new_optional_sum_is_pooled_and_masked_only_where_it_is_set(given):
    report, moments, pooled = (kind() for kind in with_a_new_sum())
    summands.copy_plain_sums(type(moments)(rows=4, squares=[1], triangle_rows=1, **given), pooled)
    assert pooled == type(pooled)(rows=4, **given)
    report.pooled.CopyFrom(pooled)
    assert {
        name[7:]: each.item() for name, each in summands.of("pool", report).items() if "extra" in name
    } == given
    summands.copy_plain_sums(pooled, moments)
    assert moments == type(moments)(rows=4, saturated=0, **given)


def test_masked_answers_add_in_stages_and_wrap_round():
    a, b, c = (pb.Masked(fields={"x": number.to_bytes(2, "little")}) for number in (65535, 300, 7))
    assert summands.add_masked([summands.add_masked([a, b]), c]).fields["x"] == (306).to_bytes(2, "little")
    for other in ({"x": b"abc"}, {"y": b"ab"}, {}):
        with pytest.raises(GarbledError):
            summands.add_masked([a, pb.Masked(fields=other)])
