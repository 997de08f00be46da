"""Run tutorials, and put what they print and draw into their pages. Usage: python docs/refresh.py PAGE...

Each Python block fills the text block that follows it. A page that is one script for MPI runs under mpiexec.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"^```(python|text)\n(.*?)^```", re.DOTALL | re.MULTILINE)
LAUNCH = re.compile(r"-e (\w+)=(\w+) pdereg (mpiexec -n \d+) python")


def refreshed(text):
    names = {}
    printed = io.StringIO()
    launch = LAUNCH.search(text)

    def run(block):
        if block[1] == "text":
            return f"```text\n{printed.getvalue()}```"
        printed.seek(0)
        printed.truncate()
        if launch:
            command = [*launch[3].split(), sys.executable, "-c", block[2]]
            printed.write(
                subprocess.check_output(command, env=os.environ | {launch[1]: launch[2]}, text=True)
            )
        else:
            with contextlib.redirect_stdout(printed):
                exec(block[2], names)
        return block[0]

    return BLOCK.sub(run, text)


images = Path(__file__).resolve().parent / "images"
for page in [Path(argument).resolve() for argument in sys.argv[1:]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(refreshed(page.read_text()))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, images)
