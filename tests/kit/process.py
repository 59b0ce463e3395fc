"""Child processes that a test can break, and ports for them to listen on."""

import atexit
import fcntl
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from .waiting import eventually

# Below the kernel's range for outgoing connections, so none takes a port while its server is down.
PORTS = range(12000, 32000)


def free_port():
    """A loopback port. Ports are handed out in turn, machine-wide, so that parallel runs never share one."""
    with open(Path(tempfile.gettempdir()) / f"rescind-next-port-{os.getuid()}", "a+") as counter:
        fcntl.flock(counter, fcntl.LOCK_EX)
        counter.seek(0)
        first = int(counter.read() or 0)
        for turn in range(first, first + len(PORTS)):
            port = PORTS[turn % len(PORTS)]
            with socket.socket() as trial:
                try:
                    trial.bind(("127.0.0.1", port))
                except OSError:
                    continue
            counter.truncate(0)
            counter.write(str(turn + 1))
            return port
    raise RuntimeError("no free port")


def environment(extra):
    """This process's environment and `extra`, less what Rescind would take for an override of its configuration."""
    return {name: value for name, value in os.environ.items() if not name.startswith("RESCIND_")} | extra


class Process:
    """A program that can be stopped and started again. `ready` is a probe that says when it has come up."""

    def __init__(self, argv, log, *, ready=None, env=None, cwd=None):
        self.argv = [str(argument) for argument in argv]
        self.log_file = Path(log)
        self.ready = ready
        self.env = env or {}
        self.cwd = cwd or self.log_file.parent
        self._child = None

    def start(self, *, wait=True, detach=False):
        """Starts the program. Unless detached, it is killed when this interpreter exits."""
        assert not self.running, f"{self.log_file.stem} is already running"
        with self.log_file.open("ab") as log:
            self._child = subprocess.Popen(
                self.argv,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(self.env),
                cwd=self.cwd,
                start_new_session=detach,
            )
        if not detach:
            atexit.register(self._child.kill)
        return self.wait_ready() if wait else self

    def wait_ready(self, timeout=180):
        def probe():
            if not self.running:
                raise RuntimeError(f"{self.log_file.stem} exited with {self._child.returncode}\n{self.tail()}")
            return self.ready is None or self.ready()

        try:
            eventually(probe, f"{self.log_file.stem} to be ready", timeout=timeout, ignore=(OSError,))
        except AssertionError as error:
            error.add_note(self.tail())
            raise
        return self

    @property
    def pid(self):
        return self._child.pid

    @property
    def running(self):
        return self._child is not None and self._child.poll() is None

    def wait(self, timeout=60):
        """Waits for the program to exit, and returns its exit code."""
        return self._child.wait(timeout)

    def kill(self):
        if self.running:
            self._child.kill()
            self._child.wait()

    def terminate(self, timeout=60):
        """Sends SIGTERM, and returns the exit code."""
        self._child.terminate()
        self.resume()
        return self.wait(timeout)

    def freeze(self):
        """Returns once every thread has stopped, which on a busy machine is well after the signal."""
        self._child.send_signal(signal.SIGSTOP)
        if self.running:
            os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self._child.send_signal(signal.SIGCONT)

    def restart(self, *, wait=True):
        """Kills the program if it runs, and starts it again with the same ports and files."""
        self.kill()
        return self.start(wait=wait)

    @property
    def log(self):
        """All that the program has printed, over all its starts."""
        return self.log_file.read_text(errors="replace")

    def tail(self, lines=40):
        return "\n".join([f"--- {self.log_file.name}", *self.log.splitlines()[-lines:]])

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()
