"""What all servers have in common."""

import shutil
import tempfile
from pathlib import Path

# For a quick start and little work beside the tests. Benchmarks pass their own.
LIGHT_JVM = (
    "-Xms192m",
    "-Xmx1g",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-XX:+UnlockDiagnosticVMOptions",
    "-XX:-BytecodeVerificationRemote",
)


class Server:
    """One or more processes, `nodes`, with a folder for their files. The methods act on every node."""

    def __init__(self, folder=None):
        self.folder = Path(folder or tempfile.mkdtemp(prefix=f"rescind-{type(self).__name__.lower()}-"))
        self.nodes = []

    def start(self, *, detach=False):
        """Starts the nodes that are not running, and waits until the whole serves."""
        for node in self.nodes:
            if not node.running:
                node.start(wait=False, detach=detach)
        for node in self.nodes:
            node.wait_ready()
        self.settle()
        return self

    def settle(self):
        """Waits until the running nodes have found each other."""

    def stop(self):
        for node in self.nodes:
            if node.running:
                node.terminate()

    def kill(self):
        for node in self.nodes:
            node.kill()

    def freeze(self):
        for node in self.nodes:
            node.freeze()

    def resume(self):
        for node in self.nodes:
            node.resume()

    def restart(self):
        self.kill()
        return self.start()

    def close(self):
        self.kill()
        shutil.rmtree(self.folder)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()
