"""The ladder explorer, for `panel serve`. Name a study or a --dataset after --args."""

from eegnl.cli.app import show

show("ladder")
