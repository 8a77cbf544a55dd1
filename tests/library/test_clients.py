"""Outside clients, run with the lines that the README and the docs give."""

import ast
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.streaming.kafka import kafka  # noqa: F401
from tests.streaming.processes import Running, wait_for
from tests.streaming.systems import write_site
from tests.support import ROOT, program, voltloop

pytestmark = pytest.mark.xdist_group("kafka")

DOCUMENTED_BROKER = "127.0.0.1:9092"


@pytest.fixture(scope="module")
def broker(kafka, tmp_path_factory):  # noqa: F811
    """The address of a broker on which the services run, for ieee34 and for an advisory site."""
    advised = write_site(tmp_path_factory.mktemp("sites"), "advised", "ieee34") / "site.yaml"
    advised.write_text(advised.read_text().replace("closed-loop", "advisory"))
    voltloop("topics", "--kafka", kafka.address)
    with Running("run", "all", "ieee34", advised, "--kafka", kafka.address) as services:
        services.wait_ready()
        yield kafka.address


def documented_lines(page, word, address):
    """The shell lines with `word` in a page's code blocks, for the broker at `address`."""
    blocks = re.findall(r"```(?:sh|bash|console)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    found = [line for line in lines if word in line and DOCUMENTED_BROKER in line]
    return [line.replace(DOCUMENTED_BROKER, address) for line in found]


def shell(line):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    return subprocess.check_output(
        line, shell=True, text=True, cwd=ROOT, env=environment, timeout=120
    )


def test_kcat_publishes_a_reading_and_reads_its_setpoint(broker):
    program("kcat")
    publish, read = documented_lines("README.md", "kcat ", broker)
    shell(publish)
    answer = json.loads(shell(read))
    assert (answer["feeder"], answer["advisory"]) == ("ieee34", False)
    (setpoint,) = answer["setpoints"]
    assert setpoint["device"] == "pvsystem.pv840"
    assert setpoint["p_limit_kw"] > 0


@pytest.mark.parametrize(("feeder", "verdict"), [("ieee34", "apply"), ("advised", "ignore")])
def test_the_subscriber_hears_the_answer_to_the_producer(broker, tmp_path, feeder, verdict):
    lines = documented_lines("docs/library.md", "python examples/", broker)
    subscribe, produce = (line.replace("ieee34", feeder) for line in lines)
    heard = tmp_path / "heard"
    with heard.open("w") as output:
        command = [sys.executable, *shlex.split(subscribe)[1:]]
        subscriber = subprocess.Popen(command, cwd=ROOT, stdout=output)

    def answered():
        # The subscriber hears only what comes after it has connected.
        assert subscriber.poll() is None
        if not heard.read_text():
            shell(produce)
        return heard.read_text().splitlines()

    try:
        said, setpoint = wait_for(answered, what="no setpoint", every_s=1)[0].split(maxsplit=1)
    finally:
        subscriber.kill()
        subscriber.wait()
    assert (said, json.loads(setpoint)["device"]) == (verdict, "pvsystem.pv840")


@pytest.mark.parametrize("name", ["producer.py", "subscriber.py"])
def test_each_client_is_short_and_needs_only_the_schemas_and_aiokafka(name):
    source = (ROOT / "examples" / name).read_text()
    imported = {
        node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported - sys.stdlib_module_names == {"aiokafka", "voltloop_schemas"}
    assert len(source.splitlines()) <= 20
