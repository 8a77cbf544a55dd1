"""What the streaming benchmarks share: a broker, workers, and meters on a plain client."""

import json
import tempfile
from collections import defaultdict
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from tests.streaming.kafka import new_topics
from tests.streaming.processes import Running
from tests.streaming.systems import PERIOD, measured, time_of, write_site
from tools.kafka.broker import Broker
from voltloop.site import load_site

PARTITIONS = 2


@dataclass
class Rig:
    broker: Broker
    prefix: str
    feeders: list[str]
    workers: list[Running]
    stack: ExitStack

    def total(self, metric, **labels):
        return sum(worker.metric(metric, **labels) for worker in self.workers)

    def processes(self):
        """The workers, and the child processes in which their slow services solve."""
        parents = [psutil.Process(worker.process.pid) for worker in self.workers]
        return parents, [child for parent in parents for child in parent.children()]


@contextmanager
def running(example, feeder_count, workers):
    """`workers` lists the services of each process."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        feeders = [f"feeder-{number}" for number in range(feeder_count)]
        for feeder in feeders:
            write_site(folder / "sites", feeder, example)
        broker = stack.enter_context(Broker(folder / "kafka"))
        prefix = new_topics(broker, PARTITIONS)
        where = (folder / "sites", "--kafka", broker.address, "--prefix", prefix)
        started = [stack.enter_context(Running("run", services, *where)) for services in workers]
        for worker in started * 2:  # one that joins makes the others start over
            worker.wait_ready()
        yield Rig(broker, prefix, feeders, started, stack)


@asynccontextmanager
async def client(address, *topics):
    """A producer, and a consumer at the end of these topics."""
    producer = AIOKafkaProducer(bootstrap_servers=address, enable_idempotence=True)
    async with producer, AIOKafkaConsumer(bootstrap_servers=address) as consumer:
        places = [TopicPartition(topic, p) for topic in topics for p in range(PARTITIONS)]
        consumer.assign(places)
        await consumer.seek_to_end()
        yield producer, consumer


def readings(example, feeder, second, *, by_meter):
    """One frame's messages: one from each meter, or one with every point."""
    head = json.dumps({"schema": 1, "feeder": feeder, "time": time_of(second).isoformat()})[:-1]
    # The sun rises and sinks, without a jump.
    row = abs(second % (2 * PERIOD - 2) - (PERIOD - 1))
    return [f'{head}, "values": {part}}}'.encode() for part in _parts(example, by_meter)[row]]


@cache
def _parts(example, by_meter):
    meters = defaultdict(list)
    for point in load_site(example).points:
        meters[point.meter if by_meter else ""].append(point.name)
    return [
        [json.dumps({name: round(row[name], 3) for name in names}) for names in meters.values()]
        for row in measured(example)
    ]


def cpu_s(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def resident_mb(processes):
    return sum(process.memory_info().rss for process in processes) / 2**20


def print_table(*rows):
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), flush=True)
