"""What the scripts in eegnl/apps/ run. `panel serve` runs a script anew for each visitor."""

import sys
from functools import cache
from typing import Any

from eegnl.cli import source
from eegnl.cli.parser import Parser, sentence
from eegnl.dashboards import page
from eegnl.dashboards.registry import DASHBOARDS
from eegnl.data.study import Study


def show(path: str) -> None:
    """Serve one dashboard, on the study that follows `--args`."""
    kind = DASHBOARDS[path]
    try:
        study = _study(*sys.argv[1:])
        if not (isinstance(study, Study) or kind.opens_results):
            raise ValueError("The file holds a result, and this dashboard needs a study.")
        view = kind(study).__panel__()
    except (ValueError, OSError) as error:
        view = page.notice(kind.title, sentence(error))
    view.servable(title=f"{kind.title} · eegnl")


@cache
def _study(*argv: str) -> Any:
    parser = Parser(prog="eegnl serve", add_help=False)
    source.add_arguments(parser)
    return source.open_shown(parser.parse_args(argv))
