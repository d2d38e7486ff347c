"""Tests the installed package, or with EARLYJOIN_NATIVE the sources beside this folder and that library."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pytest

ROOT = Path(__file__).resolve().parents[2]

if library := os.environ.get("EARLYJOIN_NATIVE"):
    site = tempfile.TemporaryDirectory()
    package = shutil.copytree(ROOT / "python" / "earlyjoin", Path(site.name) / "earlyjoin")
    (package / "_native.abi3.so").symlink_to(Path(library).resolve(strict=True))
    sys.path.insert(0, site.name)
    os.environ["PYTHONPATH"] = site.name


@pytest.fixture
def python(tmp_path):
    """Starts another interpreter on some code, in an empty folder."""
    children = []

    def start(code, *arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        children.append(subprocess.Popen([sys.executable, "-u", "-c", code, *arguments], cwd=tmp_path, **pipes))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def keys(*values):
    return pa.record_batch({"k": pa.array(values, pa.int64())})


def eventually(holds):
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)
