"""Publish one reading: producer.py HOST:PORT FEEDER POINT=VALUE..."""

import asyncio
import sys
from datetime import UTC, datetime

from aiokafka import AIOKafkaProducer

from voltloop_schemas import Reading


async def publish(kafka: str, feeder: str, *pairs: str) -> None:
    values = {point: float(value) for point, value in (pair.split("=") for pair in pairs)}
    reading = Reading(feeder=feeder, time=datetime.now(UTC), values=values)
    async with AIOKafkaProducer(bootstrap_servers=kafka, acks="all") as producer:
        await producer.send_and_wait("voltloop.readings", reading.to_json(), key=feeder.encode())


asyncio.run(publish(*sys.argv[1:]))
