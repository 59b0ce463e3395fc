"""A wall clock that a test can set for one process."""

import subprocess
from pathlib import Path


class Clock:
    """Give `env` to the process. Its timers go on by the real clock."""

    def __init__(self, folder, offset=0):
        self._file, library = folder / "clock", folder / "clock.so"
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, source], check=True)
        self.set(offset)
        self.env = {"LD_PRELOAD": str(library), "CLOCK_FILE": str(self._file)}

    def set(self, offset):
        """In seconds from the real time."""
        next_file = self._file.with_suffix(".next")
        next_file.write_text(str(offset))
        next_file.replace(self._file)
