"""What an outsider sees on the topics when the loop through the simulated feeder is closed."""

from tests.streaming.processes import wait_for

METER_SIGMA_KVAR = 10.0


def assert_loop_closes(outsider):
    """Every service has its say, and the plant's meter reads the Vars that were commanded."""
    for topic in ("frames", "zone-estimates", "estimates", "dispatch", "schedules"):
        outsider.wait(topic, "ieee34")
    outsider.wait("setpoints.switching", "ieee34", advisory=False)

    def commanded_and_measured_kvar():
        commands = outsider.seen("setpoints.inverters", "ieee34", advisory=False)[-5:]
        commanded = [command["setpoints"][0]["q_kvar"] for command in commands]
        return commanded, outsider.seen("frames", "ieee34")[-1]["values"]["pv840.q"]

    def follows():
        commanded, measured = commanded_and_measured_kvar()
        # Left alone, the inverter gives no Vars.
        return abs(measured) > 10 * METER_SIGMA_KVAR and any(
            abs(measured - q_kvar) < 3 * METER_SIGMA_KVAR for q_kvar in commanded
        )

    wait_for(follows, what=lambda: str(commanded_and_measured_kvar()))
