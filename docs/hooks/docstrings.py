"""Adapts the docstrings, which are written for ``help()``, to the site."""

import re

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
PLACEHOLDER = re.compile(r'"<\w+>[^"]*"')


def as_markdown(docstring: str) -> str:
    """Markdown would read an example as a quotation, and "<name>" as HTML."""
    return DOCTEST.sub(r"```pycon\n\g<0>\n```", PLACEHOLDER.sub(r"`\g<0>`", docstring))


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """Give an override without a docstring that of the member which it overrides."""
        for base in cls.mro():
            for name, member in cls.members.items():
                if name in base.members and not name.startswith("_") and not member.docstring:
                    member.docstring = base.members[name].docstring
