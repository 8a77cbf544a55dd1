import asyncio
import sys
from datetime import UTC, datetime

from aiokafka import AIOKafkaConsumer

from voltloop_schemas import InverterSetpoints


async def follow(kafka: str, feeder: str) -> None:
    async with AIOKafkaConsumer("voltloop.setpoints.inverters", bootstrap_servers=kafka) as records:
        async for record in records:
            message = InverterSetpoints.model_validate_json(record.value)
            # Equipment follows neither advice nor a command that has run out.
            current = not message.advisory and datetime.now(UTC) < message.valid_until
            for setpoint in message.setpoints if message.feeder == feeder else []:
                print("apply" if current else "ignore", setpoint.model_dump_json(), flush=True)


asyncio.run(follow(*sys.argv[1:]))
