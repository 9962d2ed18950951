"""`gridfence init`"""

from pathlib import Path
from typing import Annotated

import typer

_NEXT_STEPS = """\
Wrote starter files for a synthetic street to {folder}. In that folder, try:

  gridfence allocate study.toml --out envelopes.jsonl     envelopes for each site
  gridfence verify study.toml envelopes.jsonl             their worst case, in AC
  gridfence plan site.toml --envelopes envelopes.jsonl    one home's day inside them
  gridfence size site.toml --envelopes envelopes.jsonl    its best PV and battery
  gridfence assess study.toml --out assessment            what the street can host
  gridfence hil scenario.toml                             a test of the controller
  gridfence demo --study study.toml                       the whole system, live"""


def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Write commented starter files that run as they are: a study, a site, central and a test."""
    from gridfence_simulators.example import write_example

    write_example(folder)
    print(_NEXT_STEPS.format(folder=folder))
