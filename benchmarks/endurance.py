"""Whether a worker's memory is flat over 100,000 frames, on Apache Kafka.

One worker runs all six services for a few feeders, which send frames as fast as it estimates them.
"""

import argparse
import asyncio

from benchmarks.kafka_rig import client, print_table, readings, resident_mb, running

FEEDERS = 10
SECONDS_AT_A_TIME = 20
CHECKS = 10


async def stream(rig, example, frames):
    """Frames so far, and the resident memory of the worker and of its slow services."""
    samples, done, second = [], 0, 0
    async with client(rig.broker.address, f"{rig.prefix}.estimates") as (producer, estimates):
        for check in range(1, CHECKS + 1):
            while done < frames * check / CHECKS:
                for _ in range(SECONDS_AT_A_TIME):
                    second += 1
                    for feeder in rig.feeders:
                        [body] = readings(example, feeder, second, by_meter=False)
                        await producer.send(f"{rig.prefix}.readings", body, feeder.encode())
                async with asyncio.timeout(300):
                    while done < second * FEEDERS:
                        done += sum(map(len, (await estimates.getmany(timeout_ms=1000)).values()))
            samples.append((done, *map(resident_mb, rig.processes())))
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--site", default="ieee123")
    parser.add_argument("--frames", type=int, default=100_000)
    options = parser.parse_args()
    with running(options.site, FEEDERS, ["all"]) as rig:
        samples = asyncio.run(stream(rig, options.site, options.frames))
    shown = [samples[k] for k in (0, 1, 4, 7, 9)]
    print_table(
        [f"{options.site} frames", *(f"{frames:,}" for frames, _, _ in shown), "Target"],
        ["Worker (MB)", *(f"{worker:.1f}" for _, worker, _ in shown), "flat"],
        ["Its slow services (MB)", *(f"{slow:.1f}" for _, _, slow in shown), "flat"],
    )


if __name__ == "__main__":
    main()
