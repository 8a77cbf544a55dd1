"""A simulation at a pace that can be watched, on the event loop that serves its page."""

import asyncio
import time
from collections.abc import AsyncIterator

from voltloop_services.closed_loop.simulation import Simulation, Step

__all__: list[str] = []


async def play(simulation: Simulation, speed: float) -> AsyncIterator[Step]:
    """The steps, at most `speed` times as fast as life, or as fast as they come if it is zero."""
    steps = iter(simulation)
    pause_s = simulation.profile.step_s / speed if speed else 0.0
    began = time.monotonic()
    while step := await asyncio.to_thread(next, steps, None):
        yield step
        await asyncio.sleep(began + pause_s - time.monotonic())
        began = time.monotonic()
