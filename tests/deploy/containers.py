"""Containers as local processes: their own command and environment, with paths and ports moved."""

import re
import subprocess
from contextlib import ExitStack

from tests.deploy.files import run
from tests.deploy.image import files_in, relocated
from tests.streaming.processes import START_TIMEOUT_S, http, wait_for
from tests.support import free_port


class Container:
    """A process whose `/` is `root`."""

    def __init__(self, root, command, environment, port):
        self.root, self.port = root, port
        self.url = f"http://127.0.0.1:{port}"
        self._environment = environment
        self._log = root.with_suffix(".log")
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                command, env=environment, cwd=root, stdout=log, stderr=subprocess.STDOUT
            )

    def log(self):
        return f"{self.root.name}: {self._log.read_text(errors='replace')[-4000:]}"

    def wait_until(self, check):
        def checked():
            assert self.process.poll() is None, self.log()
            try:
                return check()
            except OSError:
                return False

        wait_for(checked, START_TIMEOUT_S, self.log, every_s=0.3)

    def wait_until_answering(self, path):
        self.wait_until(lambda: http(self.url + path)[0] == 200)

    def wait_until_completed(self):
        assert self.process.wait(START_TIMEOUT_S) == 0, self.log()

    def execute(self, *command):
        return run(*command, env=self._environment, cwd=self.root)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Machine(ExitStack):
    """Starts containers, and kills what is left of them at the end."""

    def __init__(self, image, folder):
        super().__init__()
        self.image = image
        self.containers = {}
        self._folder = folder
        self._from_image = []
        self._ports = {}

    def root(self, name):
        (self._folder / name / "tmp").mkdir(parents=True, exist_ok=True)
        return self._folder / name

    def port(self, name, inside):
        """The port on this machine that stands for a container's."""
        return self._ports.setdefault((name, int(inside)), free_port())

    def addresses(self, text, name):
        """`text` with each HOST:PORT that container `name` could reach replaced by a local one."""

        def local(found):
            host = name if found["host"] in ("", "127.0.0.1") else found["host"]
            return f"127.0.0.1:{self.port(host, found['port'])}"

        return re.sub(r"(?P<host>127\.0\.0\.1|[a-z-]*):(?P<port>\d{4,5})\b", local, text)

    def start(self, name, command, environment, port):
        container = Container(self.root(name), command, environment, self.port(name, port))
        self.callback(container.kill)
        self.containers[name] = container
        return container

    def start_image(self, name, arguments, environment):
        """Through the image's entry point, with nothing of the tests' own environment."""

        def moved(text):
            inside_image = text.startswith(str(self.image.root))
            return text if inside_image else relocated(text, root, "/tmp", "/sites", "/secrets")

        root = self.root(name)
        merged = {key: moved(text) for key, text in (self.image.environment | environment).items()}
        port = merged["VOLTLOOP_PORT"]
        merged["VOLTLOOP_PORT"] = str(self.port(name, port))
        container = self.start(name, [*self.image.entrypoint, *map(moved, arguments)], merged, port)
        self._from_image.append(container)
        return container

    def kernels_compiled_since_the_build(self):
        built = files_in(self.image.prefix / "kernels")
        return {
            (container.root.name, path.name)
            for container in self._from_image
            for path in files_in(container.root / "tmp" / "kernels") - built
        }

    def stop_image_containers(self):
        """As Docker and Kubernetes do: SIGTERM, and 30 s to end. Each must end without an error."""
        for container in self._from_image:
            container.process.terminate()
        for container in self._from_image:
            assert container.process.wait(30) == 0, container.log()
