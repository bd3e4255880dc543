"""A tutorial, typed into a shell as it is printed. Its numbers may differ, but not its words."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.machine import ROOT, wait_until

BLOCK = re.compile(r"(?s)(?:Save this as `([\w.]+)`:\n\n)?```(\w+)\n(.*?)```")
NUMBER = re.compile(r"-?\d+(\.\d+)?")


def shape(text):
    return " ".join(NUMBER.sub("#", text).split())


def follow(name, tmp_path, edit=lambda page: page):
    """Return the folder in which the tutorial has run."""
    (folder := tmp_path / "empty").mkdir()
    path, log = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", tmp_path / "log"
    with (
        log.open("w") as out,
        subprocess.Popen(
            ["bash", "-e"],
            cwd=folder,
            env=os.environ | {"PATH": path},
            stdin=subprocess.PIPE,
            stdout=out,
            stderr=out,
            text=True,
            start_new_session=True,
        ) as shell,
    ):

        def await_line(line, since):
            def has_come():
                assert shell.poll() is None, "a command has failed"
                return shape(line) in shape(log.read_text()[since:])

            wait_until(has_come, line, patience_s=400)

        try:
            page, since = (ROOT / f"docs/tutorials/{name}.md").read_text("utf-8"), 0
            for file, language, text in BLOCK.findall(edit(page)):
                if file:
                    (folder / file).write_text(text)
                elif language == "sh":
                    since = len(log.read_text())
                    print(text, "echo the block has ended", file=shell.stdin, flush=True)
                    await_line("the block has ended", since)
                else:
                    for line in text.splitlines():
                        await_line(line, since)
        finally:
            print(log.read_text())
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert "Traceback" not in log.read_text()
    return folder
