"""An application's sessions, kept in Redis by the real Spring Session."""

import subprocess
from pathlib import Path

from ..tools import installed
from .server import LIGHT_JVM


class SpringSessions:
    """`serializer` is "java", which is Spring's default, or "json"."""

    def __init__(self, redis_url):
        classpath = installed("spring_session")["SPRING_SESSION_CLASSPATH"]
        argv = ["java", *LIGHT_JVM, "-cp", classpath, Path(__file__).with_name("SpringSessions.java"), redis_url]
        self._child = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8")

    def log_in(self, user, serializer):
        """Returns the session's id."""
        return self._ask(f"{serializer} log-in {user}")

    def is_alive(self, session, serializer):
        return {"true": True, "false": False}[self._ask(f"{serializer} find {session}")]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._child.kill()
        self._child.communicate()

    def _ask(self, line):
        print(line, file=self._child.stdin, flush=True)
        answer = self._child.stdout.readline().strip()
        assert answer, "Spring Session has stopped"
        return answer
