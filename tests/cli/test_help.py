import os
import subprocess
import sys


def test_help_in_a_legacy_code_page():
    program = [sys.executable, "-c", "from dqlm.cli import run; exit(run())", "fit", "--help"]
    done = subprocess.run(
        program, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"--encoding" in done.stdout
