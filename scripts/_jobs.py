"""The pages in docs/jobs/, as programs.

An `sh` block holds commands, and a `text` block after it holds what they print.
"""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

from click.testing import CliRunner

from segem.cli import segem

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "docs" / "jobs"
_STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)


def shown(page: str) -> list[str]:
    """What the page says that each of its `sh` blocks prints."""
    return [output for _, output in _STEP.findall(page)]


def run(page: str) -> list[str]:
    """What they do print, in the working folder, which gets a copy of data/."""
    shutil.copytree(ROOT / "data", "data")
    return ["".join(map(_printed, block.splitlines())) for block, _ in _STEP.findall(page)]


def with_outputs(page: str, outputs: list[str]) -> str:
    texts = (f"\n```text\n{output}```\n" if output else "" for output in outputs)
    return _STEP.sub(lambda step: f"```sh\n{step[1]}```\n{next(texts)}", page)


def _printed(command: str) -> str:
    program, *arguments = shlex.split(command, comments=True)
    if program != "segem":
        return subprocess.check_output(command, shell=True, encoding="utf-8-sig")
    result = CliRunner().invoke(segem, arguments, standalone_mode=False, catch_exceptions=False)
    if result.return_value:
        raise RuntimeError(f"{command}: {result.stderr}")
    return result.stdout
