"""The topics. On Kafka each is `PREFIX.NAME`, keyed by feeder id, with equal partition counts."""

from dataclasses import dataclass

from voltloop_schemas.alarms import Alarm
from voltloop_schemas.dead_letters import DeadLetter
from voltloop_schemas.dispatch import Dispatch
from voltloop_schemas.estimates import Estimate
from voltloop_schemas.frames import Frame
from voltloop_schemas.message import Message
from voltloop_schemas.readings import Reading
from voltloop_schemas.schedules import Forecast, Schedule
from voltloop_schemas.setpoints import InverterSetpoints, SwitchingSetpoints
from voltloop_schemas.zone_estimates import ZoneEstimate

__all__ = ["DEFAULT_PREFIX", "TOPICS", "Topic", "topic_of"]

DEFAULT_PREFIX = "voltloop"


@dataclass(frozen=True)
class Topic:
    """A stream of one kind of message. A compacted one keeps each feeder's newest for ever."""

    name: str
    message: type[Message]
    compacted: bool = False


TOPICS = {
    topic.name: topic
    for topic in (
        Topic("readings", Reading),
        Topic("frames", Frame),
        Topic("zone-estimates", ZoneEstimate),
        Topic("estimates", Estimate),
        Topic("forecasts", Forecast, compacted=True),
        Topic("schedules", Schedule, compacted=True),
        Topic("dispatch", Dispatch, compacted=True),
        Topic("setpoints.inverters", InverterSetpoints, compacted=True),
        Topic("setpoints.switching", SwitchingSetpoints, compacted=True),
        Topic("alarms", Alarm),
        Topic("dead-letters", DeadLetter),
    )
}

_BY_MESSAGE = {topic.message: topic for topic in TOPICS.values()}


def topic_of(kind: type[Message]) -> Topic:
    """The topic that carries a kind of message."""
    return _BY_MESSAGE[kind]
