"""Running deploy/'s scripts against a staging folder."""

import os
import subprocess
import sys

from tests.support.reference import ROOT

DEPLOY = ROOT / "deploy"


def run_script(name, root, *arguments):
    environment = os.environ | {"DESTDIR": str(root), "PYTHON": sys.executable}
    return subprocess.run([DEPLOY / name, *arguments], env=environment, capture_output=True, text=True)
