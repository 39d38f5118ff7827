"""Copy the tutorial notebooks into a folder. Nothing there is overwritten."""

import argparse
import os
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

from eegnl.cli.parser import UsageError

_PACKAGE = Path(__file__).parents[1]
_INDEX = "index.ipynb"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="where to put them; it is made if need be")


def run(arguments: argparse.Namespace) -> None:
    if not arguments.folder.strip():
        raise UsageError("DIR is empty. Name a folder, or give . for this one.")
    notebooks = _notebooks()
    folder = Path(arguments.folder).expanduser()
    _make(folder)
    for source in notebooks:
        print(_copy(source.read_bytes(), folder / source.name))
    print(f"Start with: {_command('jupyter', 'lab', str(folder / _INDEX))}")


def _notebooks() -> list[Path]:
    """A wheel carries them inside the package; a checkout has them beside it."""
    for folder in (_PACKAGE / "tutorials", _PACKAGE.parent / "notebooks"):
        lessons = sorted(folder.glob("[0-9][0-9]-*.ipynb"))
        if lessons and (folder / _INDEX).is_file():
            # "-Copy1" is how JupyterLab names a duplicate.
            return [folder / _INDEX, *(path for path in lessons if "-Copy" not in path.name)]
    raise FileNotFoundError(f"The copy of eegnl in {_PACKAGE} has no tutorials. Install it again.")


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise OSError(f"{folder} is there, but is not a folder. Choose another name.") from None
    except OSError as error:
        raise OSError(f"Cannot make {folder}: {error.strerror}. Choose another folder.") from error


def _copy(content: bytes, target: Path) -> str:
    """Write a new file, or leave what has its name, and say which."""
    try:
        _write_new(content, target)
    except OSError as error:
        if not os.path.lexists(target):
            remedy = "Mend that and run this again, or choose another folder."
            raise OSError(f"Cannot write {target}: {error.strerror}. {remedy}") from error
        with suppress(OSError):
            if target.is_file() and target.read_bytes() == content:
                return f"Left   {target}: it is the same already."
        return f"Left   {target}: yours differs. Rename it to get a fresh copy."
    return f"Copied {target}"


def _write_new(content: bytes, target: Path) -> None:
    file = target.open("xb")  # refuses whatever has the name, even a link that leads nowhere
    try:
        with file:
            file.write(content)
    except BaseException:
        target.unlink()  # or the next run would take half a notebook for the user's work
        raise


def _command(*words: str) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
