"""What tests of every part need: reference data, outside programs and the command line."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
VOLTLOOP = [sys.executable, "-m", "voltloop_services"]

REFERENCE_FEEDERS = {
    "ieee13": "feeders/ieee13/IEEE13Nodeckt.dss",
    "ieee34": "feeders/ieee34/ieee34Mod1.dss",
    "ieee37": "feeders/ieee37/ieee37.dss",
    "ieee123": "feeders/ieee123/IEEE123Master.dss",
    "ieee8500": "feeders/ieee8500/Master.dss",
    "ieee8500-unbalanced": "feeders/ieee8500/Master-unbal.dss",
    "european_lv": "feeders/european_lv/Master.dss",
}


def unavailable(reason):
    """Skip the test, or fail it in CI, where everything must be present."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def reference_data(relative):
    """A file or folder of the public reference data that sits beside the checkout."""
    path = ROOT.parent / "shared" / "data" / relative
    if not path.exists():
        unavailable(f"needs ../shared/data/{relative}")
    return path


def reference_feeder(name):
    return reference_data(REFERENCE_FEEDERS[name])


def program(name):
    """The path of an outside program, looked for beside the interpreter and then on PATH."""
    path = shutil.which(name, path=str(Path(sys.executable).parent)) or shutil.which(name)
    if path is None:
        unavailable(f"needs {name}")
    return path


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def voltloop(*arguments, expect=0, **options):
    """Run the command line as a user would, and check its exit code."""
    done = subprocess.run(
        [*VOLTLOOP, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done
