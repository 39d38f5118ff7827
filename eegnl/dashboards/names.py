"""Parameters that hold a study's names."""

from typing import Any

import param

from eegnl.data.checks import as_list, check_known, pick


class Names(param.ListSelector):
    """Some of a study's names. One name alone will do, and a wrong one gets a suggestion."""

    def __set__(self, owner: Any, value: Any) -> None:
        if owner is not None and owner.param[self.name].objects:
            known, kind = list(owner.param[self.name].objects), str(self.name).removesuffix("s")
            value = pick(value, known, kind) if as_list(value) else []
        super().__set__(owner, value)


class Name(param.Selector):
    """One of a study's names, or None."""

    def __set__(self, owner: Any, value: Any) -> None:
        if owner is not None and value is not None:
            known = [name for name in owner.param[self.name].objects if name is not None]
            value = check_known(value, known, str(self.name))
        super().__set__(owner, value)
