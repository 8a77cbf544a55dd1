"""A steady stream of readings, and the account of what became of each."""

import threading
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from tests.streaming.processes import wait_for
from tests.streaming.systems import reading, time_of

FRAMES_PER_S = 4
BUDGETS = {"tap": 3, "closed": 1}


def from_two_meters(message):
    """The substation's points, and all the others. Each part's first value is a noisy one."""
    parts = ({}, {})
    for name, value in message["values"].items():
        parts[name.startswith("sub.")][name] = value
    return [message | {"values": values} for values in parts]


@dataclass
class Account:
    sent: int
    in_frames: int
    in_dead_letters: int
    late: int
    lost: int
    frames: int
    frames_without_estimate: int
    setpoints: int


def account_for(outsider, feeder, sent, budgets=BUDGETS):
    """What became of these readings. It also checks the rules that hold after any fault."""
    times = {datetime.fromisoformat(message["time"]) for message in sent}
    frames = {f["time"]: f for f in outsider.seen("frames", feeder) if f["time"] in times}
    letters = "".join(m["payload"] for m in outsider.seen("dead-letters", feeder, topic="readings"))
    in_frames = in_letters = 0
    for message in sent:
        point, value = next(iter(message["values"].items()))
        frame = frames.get(datetime.fromisoformat(message["time"]))
        if frame and frame["values"].get(point) == value and point not in frame["age_s"]:
            in_frames += 1
        elif repr(value) in letters:
            in_letters += 1
    rest = len(sent) - in_frames - in_letters
    late = min(rest, sum(frame["late_readings"] for frame in frames.values()))
    estimates = {estimate["time"]: estimate for estimate in outsider.seen("estimates", feeder)}
    for topic in ("frames", "setpoints.inverters", "setpoints.switching"):
        assert all(a["time"] <= b["time"] for a, b in pairwise(outsider.seen(topic, feeder))), topic
    _check_budgets(outsider.seen("setpoints.switching", feeder), estimates, budgets)
    return Account(
        sent=len(sent),
        in_frames=in_frames,
        in_dead_letters=in_letters,
        late=late,
        lost=rest - late,
        frames=len(frames),
        frames_without_estimate=len(frames.keys() - estimates.keys()),
        setpoints=sum(s["time"] in times for s in outsider.seen("setpoints.inverters", feeder)),
    )


def _check_budgets(messages, estimates, budgets):
    """By the positions that were commanded, not only by the scheduler's own count.

    The recorded meters follow no command, so after one lapses a device moves from where they say.
    """
    moves, used, last = Counter(), Counter(), None
    for message in messages:
        holds = last and datetime.fromisoformat(last["valid_until"]) >= message["time"]
        seen = estimates[message["time"]]
        for k, command in enumerate(message["setpoints"]):
            device, setting = command["device"], "tap" if "tap" in command else "closed"
            reported = seen["taps"].get(device, device not in seen["opened"])
            origin = last["setpoints"][k][setting] if holds else round(reported)
            moves[device] += abs(command[setting] - origin)
            assert moves[device] <= budgets[setting], (device, message)
            assert command["operations_used"] >= used[device], (device, message)
            used[device] = command["operations_used"]
        last = message


class Traffic:
    """Two meters on each of two feeders, which are on different partitions."""

    examples = {"north": "ieee34", "south": "ieee13"}  # noqa: RUF012

    def __init__(self, outsider):
        self.outsider = outsider
        self.second = 0
        self.sent = defaultdict(list)
        self.change = lambda message: message

    @contextmanager
    def flowing(self):
        """Readings flow before, during and after the block. Then the last must be answered."""
        self.sent.clear()
        stop, failures = threading.Event(), []

        def publish():
            try:
                while not stop.wait(1 / FRAMES_PER_S):
                    self._publish_frame()
            except Exception as error:
                failures.append(error)

        thread = threading.Thread(target=publish)
        thread.start()
        try:
            self.wait_for_setpoints()
            yield
            self.wait_for_setpoints()
        finally:
            stop.set()
            thread.join()
        assert not failures
        for feeder in self.examples:
            self.outsider.wait("estimates", feeder, time=time_of(self.second - 1))

    def wait_frames(self, count):
        target = self.second + count
        wait_for(lambda: self.second >= target)

    def wait_for_setpoints(self, topic="setpoints.inverters", feeders=examples):
        """Until readings that are not sent yet have been answered."""
        after = time_of(self.second)
        for feeder in feeders:
            wait_for(
                lambda f=feeder: any(m["time"] > after for m in self.outsider.seen(topic, f)[-1:]),
                timeout_s=180,
                what=lambda f=feeder: f"{topic} of {f}; {self.outsider.seen('alarms', f)[-3:]}",
            )

    def _publish_frame(self):
        messages = [
            self.change(part)
            for feeder, example in self.examples.items()
            for part in from_two_meters(reading(feeder, self.second, example))
        ]
        self.outsider.publish(*messages)
        for message in messages:
            self.sent[message["feeder"]].append(message)
        self.second += 1
