"""The optional folder of public feeders, profiles and studies."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]
REFERENCE = (ROOT / os.environ.get("GRIDFENCE_REFERENCE", "../shared")).resolve()
HAVE_REFERENCE = (REFERENCE / "data").is_dir()
NO_REFERENCE = f"no reference data at {REFERENCE}; set GRIDFENCE_REFERENCE"
