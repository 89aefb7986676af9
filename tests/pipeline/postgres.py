"""A real PostgreSQL server on loopback, for the length of some tests."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

PASSWORD = "s3cret-Pa55"


def find_binaries():
    on_path = shutil.which("initdb")
    found = [Path(on_path)] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return found[-1].parent if found else None


class Server:
    def __init__(self, binaries, folder):
        self.binaries, self.folder = binaries, folder
        # PostgreSQL refuses to run as root.
        self.user = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
        (folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(folder, self.user)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.address = f"postgresql://sae:{PASSWORD}@127.0.0.1:{self.port}/postgres"
        self._call("initdb", "-U", "sae", "-A", "password", "--pwfile=password", "-E", "UTF8", "-N")

    def start(self):
        options = f"-F -p {self.port} -h 127.0.0.1 -k {self.folder}"
        self._call("pg_ctl", "start", "--wait", "--log=log", "-o", options)

    def stop(self):
        self._call("pg_ctl", "stop", "--wait", "--mode=fast")

    def _call(self, program, *arguments):
        command = [self.binaries / program, *arguments, "-D", self.folder / "data"]
        subprocess.run(command, check=True, capture_output=True, cwd=self.folder, user=self.user)
