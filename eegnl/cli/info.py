"""Describe a saved study or result."""

import argparse

import xarray as xr

from eegnl.cli import source
from eegnl.cli.summary import summarise
from eegnl.data.storage import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser, filtering=False)


def run(arguments: argparse.Namespace) -> None:
    is_file = arguments.study is not None and not arguments.dataset
    found = load(arguments.study) if is_file else source.open_study(arguments)
    print(summarise(found) if isinstance(found, xr.Dataset) else found)
