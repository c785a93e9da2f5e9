"""Writes docs/api.md from the signatures and docstrings of all that is public."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs/api.md"
ADAPTERS = ("lietorch", "pot", "geomloss", "ott", "scipy")
MODULES = (
    "se2cuda",
    "se2cuda.geometry",
    "se2cuda.io",
    *(f"se2cuda.compat.{name}" for name in ADAPTERS),
)


def parameters(thing: Any) -> list[inspect.Parameter]:
    if inspect.isclass(thing) and not thing.__init__.__qualname__.startswith(
        tuple(base.__name__ for base in thing.__mro__ if base.__module__.startswith("se2cuda"))
    ):
        return []
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def _call(name: str, thing: Any) -> str:
    bare = [each.replace(annotation=each.empty) for each in parameters(thing)]
    return name + re.sub(r"<class '([\w.]+)'>", r"\1", str(inspect.Signature(bare)))


def _markdown(docstring: str) -> str:
    """A section's entries become a list, and shapes become code."""
    text = re.sub(r"\n {8}(?=\S)", " ", docstring)
    text = re.sub(r"^(Args|Attributes|Returns|Raises):\n", r"*\1*\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}(\w+(?:, \w+)*): ", lambda m: f"- `{m[1]}`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}", "", text, flags=re.MULTILINE)
    pieces = re.split(r"(`[^`]*`)", text)
    return "".join(
        p if p[:1] == "`" else re.sub(r"(?<=\s)\[[^][]*\]", r"`\g<0>`", p) for p in pieces
    )


def _members(owner: type) -> Iterator[str]:
    for name, member in vars(owner).items():
        function = getattr(member, "func", getattr(member, "fget", member))
        if not name.startswith("_") and inspect.isfunction(function) and function.__doc__:
            call = _call(name, function) if function is member else name
            yield f"**`.{call}`** {_markdown(inspect.cleandoc(function.__doc__))}"


def public() -> Iterator[tuple[str, str, Any]]:
    for module in MODULES:
        for name in import_module(module).__all__:
            if not inspect.ismodule(thing := getattr(import_module(module), name)):
                yield module, name, thing


def reference() -> str:
    parts, section = ["# API reference", "`make docs` writes this page from the docstrings."], ""
    for module, name, thing in public():
        if module != section:
            parts.append(f"## `{(section := module)}`")
        parts += [
            f"### `{name}`",
            f"`{_call(name, thing)}`",
            _markdown(inspect.getdoc(thing) or ""),
        ]
        parts += _members(thing) if inspect.isclass(thing) else ()
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())
