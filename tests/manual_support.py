"""Runs a page of the manual as its reader would."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    found = BLOCK.findall((DOCS / page).read_text("utf-8"))
    return [text for skipped, kind, text in found if kind == language and not skipped]


def follow(page, folder):
    """Save the page's named TOML files, run its commands, then its Python. Returns the output."""
    for text in blocks(page, "toml"):
        if name := re.match(r"# (\S+\.toml)\n", text):
            (folder / name[1]).write_text(text, "utf-8")
    commands = "".join(blocks(page, "sh")).replace("8786", str(free_port()))
    script = "".join(blocks(page, "python"))
    assert commands or script, f"{page} has nothing to run"
    programs = [["bash", "-ec", commands], [sys.executable, "-c", script]]
    return "".join(run(program, folder) for program in programs if program[-1])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def run(command, folder):
    log = folder / "output.txt"
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=env, stdout=output, stderr=output, start_new_session=True
        )
    try:
        status = process.wait(timeout=1200)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # whatever it left in the background
    assert status == 0, log.read_text("utf-8")
    return log.read_text("utf-8")
