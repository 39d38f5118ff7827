"""The `eegnl` command. Each subcommand is a module with `add_arguments` and `run`."""

import sys
import warnings
from collections.abc import Sequence

from eegnl._version import __version__
from eegnl.cli import fit, info, prepare, report, serve, tutorials
from eegnl.cli.parser import Parser, UsageError, sentence

__all__ = ["main"]

_COMMANDS = {
    "prepare": prepare,
    "serve": serve,
    "fit": fit,
    "report": report,
    "info": info,
    "tutorials": tutorials,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for a failure, or 2 for wrong usage.

    Examples
    --------
    >>> main(["info", "no-such-study.nc"])
    1
    """
    parser = _parser()
    try:
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help(sys.stderr)
            return 2
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            _COMMANDS[arguments.command].run(arguments)
    except KeyboardInterrupt:
        _tell("stopped")
        return 130
    except Exception as error:
        if sys.flags.dev_mode:  # python -X dev -m eegnl
            raise
        _tell(f"error: {sentence(error)}")
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _parser() -> Parser:
    parser = Parser(prog="eegnl", description="How EEG follows continuous sound.")
    parser.add_argument("--version", action="version", version=f"eegnl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        about = module.__doc__
        module.add_arguments(commands.add_parser(name, help=about, description=about))
    return parser


def _tell(message: str) -> None:
    print(f"eegnl: {message}", file=sys.stderr)
