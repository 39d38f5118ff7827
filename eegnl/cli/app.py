"""What the scripts in eegnl/apps/ run. `panel serve` runs a script anew for each visitor."""

import sys
from functools import cache

from eegnl.cli import source
from eegnl.cli.parser import Parser, sentence
from eegnl.dashboards import page
from eegnl.dashboards.registry import DASHBOARDS
from eegnl.data.study import Study


def show(path: str) -> None:
    """Serve one dashboard, on the study that follows `--args`."""
    kind = DASHBOARDS[path]
    try:
        view = kind(_study(*sys.argv[1:])).__panel__()
    except (ValueError, OSError) as error:
        view = page.notice(kind.title, sentence(error))
    view.servable(title=f"{kind.title} · eegnl")


@cache
def _study(*argv: str) -> Study:
    parser = Parser(prog="eegnl serve", add_help=False)
    source.add_arguments(parser)
    return source.open_study(parser.parse_args(argv), default="speech")
