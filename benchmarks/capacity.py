"""How many feeders a pair of workers serves at one frame a second, with no growing lag.

Each worker runs all six services for half the partitions. The broker and the meters share the
machine. Once each feeder has its first plan, counts are tried in order until one holds.
"""

import argparse
import asyncio
import json
import time
from datetime import datetime

import numpy as np

from benchmarks.kafka_rig import client, cpu_s, print_table, readings, resident_mb, running
from tests.streaming.processes import wait_for
from tests.streaming.systems import NOON

MOST_DELAY_S = 1.0
MOST_GROWTH_S = 0.1


async def stream(rig, feeders, seconds, options):
    """The delay of each frame's setpoint, by second and feeder. Infinite if there is none."""
    sent_at, delays_s = {}, np.full((len(seconds), len(feeders)), np.inf)
    async with client(rig.broker.address, f"{rig.prefix}.setpoints.inverters") as (out, answers):

        async def listen():
            async for record in answers:
                message = json.loads(record.value)
                second = (datetime.fromisoformat(message["time"]) - NOON).total_seconds()
                if (sent := sent_at.pop((message["feeder"], second), None)) is not None:
                    delays_s[sent[1]] = time.monotonic() - sent[0]

        listening, began = asyncio.create_task(listen()), time.monotonic()
        for row, second in enumerate(seconds):
            for column, feeder in enumerate(feeders):
                # Delay counts from when the frame was due, so meters that fall behind hide nothing.
                due = began + row + (0 if options.together else column / len(feeders))
                await asyncio.sleep(due - time.monotonic())
                sent_at[feeder, second] = due, (row, column)
                for body in readings(options.site, feeder, second, by_meter=options.by_meter):
                    await out.send(f"{rig.prefix}.readings", body, feeder.encode())
        await asyncio.sleep(2 * MOST_DELAY_S)
        listening.cancel()
    return delays_s


def trial(rig, count, seconds, options):
    """Whether it holds, and its row of the table."""
    workers, children = rig.processes()
    before = cpu_s(workers), cpu_s(children), rig.total("estimates_total")
    delays_s = asyncio.run(stream(rig, rig.feeders[:count], seconds, options))
    frames = delays_s.size
    wait_for(lambda: rig.total("estimates_total") - before[2] >= frames, 600, every_s=1)
    first_s, _, last_s = (np.median(third) for third in np.array_split(delays_s, 3))
    holds = last_s < min(MOST_DELAY_S, first_s + MOST_GROWTH_S)
    return holds, [
        count,
        "yes" if holds else "no",
        f"{np.isfinite(delays_s).mean():.1%}",
        f"{1e3 * first_s:.0f}, {1e3 * last_s:.0f}",
        f"{1e3 * (cpu_s(workers) - before[0]) / frames:.1f}",
        f"{1e3 * (cpu_s(children) - before[1]) / frames:.1f}",
        f"{resident_mb([*workers, *children]):.0f}",
    ]


def published(rig, topic):
    return rig.total("messages_out_total", topic=topic)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--site", default="ieee123")
    parser.add_argument("--feeders", type=int, nargs="+", default=[100, 75, 50, 25])
    parser.add_argument("--seconds", type=int, default=45)
    parser.add_argument("--by-meter", action="store_true", help="not one message for each frame")
    parser.add_argument("--together", action="store_true", help="all feeders at the full second")
    options = parser.parse_args()
    rows = []
    with running(options.site, max(options.feeders), ["all", "all"]) as rig:
        trial(rig, len(rig.feeders), range(3), options)
        began = time.monotonic()
        wait_for(lambda: published(rig, "schedules") >= len(rig.feeders), 900, every_s=2)
        print(f"The first plans took a further {time.monotonic() - began:.0f} s.\n")
        for number, count in enumerate(options.feeders):
            start = 3 + number * options.seconds
            holds, row = trial(rig, count, range(start, start + options.seconds), options)
            rows.append(row)
            if holds:
                break
        plans, dispatches = published(rig, "schedules"), published(rig, "dispatch")
    print_table(
        [
            f"{options.site} feeders (target 100)",
            "Holds",
            "Frames with a setpoint",
            "Median delay, first and last third (ms)",
            "CPU a frame, workers (ms)",
            "and slow services (ms)",
            "Memory (MB)",
        ],
        *rows,
    )
    print(f"\nMeanwhile the slow services made {plans:.0f} plans and {dispatches:.0f} dispatches.")


if __name__ == "__main__":
    main()
