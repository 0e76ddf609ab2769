"""What crosses between the agents and a coordinator in this process, by kind of message."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

from walkfit_coordinator.job.traffic import Traffic


@dataclass
class Sent:
    messages: Counter = field(default_factory=Counter)
    bytes: Counter = field(default_factory=Counter)
    largest: int = 0


@contextmanager
def watched():
    sent, charge = Sent(), Traffic.charge

    def note(traffic, message):
        kind, size = message.WhichOneof("content"), message.ByteSize()
        sent.messages[kind] += 1
        sent.bytes[kind] += size
        sent.largest = max(sent.largest, size)
        charge(traffic, message)

    with mock.patch.object(Traffic, "charge", note):
        yield sent
