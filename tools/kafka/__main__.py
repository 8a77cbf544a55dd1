"""`python -m tools.kafka` runs Apache Kafka on loopback until it is interrupted."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from tools.kafka.broker import HOME, Broker, BrokerError, fetch_jars


def main(
    port: Annotated[int, typer.Option(min=1, max=65535, help="On 127.0.0.1.")] = 9092,
    data: Annotated[Path, typer.Option(help="Where the broker keeps its topics.")] = HOME / "data",
    fetch: Annotated[bool, typer.Option("--fetch", help="Only download the jars.")] = False,
) -> None:
    """Run Apache Kafka without Docker. It needs Java 17, and Maven the first time."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        fetch_jars()
        if fetch:
            return
        with Broker(data, port=port) as broker:
            print(f"Apache Kafka is at {broker.address}. Ctrl-C stops it.")
            print(f"Next: voltloop topics --kafka {broker.address}", flush=True)
            broker.wait()
    except KeyboardInterrupt:
        return
    except BrokerError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    typer.run(main)
