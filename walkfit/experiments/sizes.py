"""Estimates the bytes that a run would send, for the fast drivers, which serialise nothing.

Only a message's counters vary in length, so every message is priced like one from the middle of the run.
"""

from walkfit.experiments.problem import Instance
from walkfit_core.wire.agent_pb2 import Ack, Frame, Share, Token, VisitCount

_RUN = "0" * 12


def tokens(instance: Instance, walks: int, hops: int, riding_acks: int, lone_acks: int) -> int:
    """Return the bytes of a run's tokens and acknowledgements, whether piggybacked or sent alone."""
    name, walk, hop = min(instance.graph), walks // 2, max(1, hops // walks // 2)
    visits = _visits(instance, hops)
    sent = Token(run=_RUN, epoch=1, walk=walk, hop=hop, sender=name, recipient=name, sender_visits=visits)
    sent.value.extend(instance.optimum.tolist())
    ack = Ack(verdict=Ack.ACCEPTED, run=_RUN, epoch=1, walk=walk, hop=hop, visits=visits)
    riding, lone = Token(accepted={walk: hop}).ByteSize(), Frame(ack=ack).ByteSize()
    return hops * Frame(token=sent).ByteSize() + riding_acks * riding + lone_acks * lone


def share(instance: Instance, hops: int, *, held_back: bool) -> int:
    """Return the bytes of one synchronous message and its acknowledgement.

    A message that is `held_back` is still sent, with no vector, so that no neighbour waits for it.
    """
    exchange = _visits(instance, hops)
    sent = Share(run=_RUN, epoch=1, exchange=exchange, value=[] if held_back else instance.optimum.tolist())
    ack = Ack(verdict=Ack.ACCEPTED, run=_RUN, epoch=1, hop=exchange)
    return Frame(share=sent).ByteSize() + Frame(ack=ack).ByteSize()


def poll(instance: Instance, hops: int) -> int:
    """Return the bytes of the answer to one poll. The request has none."""
    visits = _visits(instance, hops)
    return VisitCount(visits=visits, epoch=1, epoch_visits=visits).ByteSize()


def _visits(instance: Instance, hops: int) -> int:
    return max(1, hops // len(instance.graph) // 2)
