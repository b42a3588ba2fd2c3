"""Writes docs/reference/api.md from the docstrings of the public names. It reads the source, and imports no torch."""

import functools
import posixpath
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import griffe

import kvc
import kvc_eval

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs/reference/api.md"

# A name that stands in no group goes among the built-in methods if it is kvc_baselines', and else among the helpers.
BUILT_IN, HELPERS = "Built-in methods and codecs", "Low-level helpers"
GROUPS = {
    "Running a model": "kvc.LLM kvc.Request kvc.Sampling kvc.Turn kvc.Output kvc.Failure kvc.KVCError",
    "Contexts": "kvc.Context kvc.Pending kvc.TokenScore",
    "Writing a method": "kvc.Method kvc.Prompt kvc.LayerView kvc.AttentionSum kvc.AttentionMax kvc.Ranking "
    "kvc.Triggers kvc.Held kvc.ReadView kvc.Summary kvc.Draft kvc.ChatFrame kvc.Calibration kvc.TierTuning "
    "kvc.ModelShape kvc.max_pool kvc.later_field kvc.testing.check_method kvc.testing.save_small_model",
    "Writing a codec": "kvc.Codec kvc.pack_bits kvc.unpack_bits kvc.testing.check_codec",
    "Writing a task": "kvc_eval.Task kvc_eval.Setup kvc_eval.Record",
    "Notebooks": "kvc_eval.run kvc_eval.load kvc_eval.report kvc_eval.unload",
    BUILT_IN: "kvc.KVCompress kvc.KVCLookahead kvc.KVCCompact kvc.KVCReplay kvc.KeepAll kvc.Tiered",
    HELPERS: "",
}
OPENING = """\
# The Python API

<!-- `make api` writes this page from the docstrings. Edit those, and run it again. -->

This page lists every public name of `kvc`, `kvc.testing`, `kvc_baselines` and `kvc_eval`.
[The engine](engine.md), [Writing a method](../guides/own-method.md) and [Writing a codec](../guides/own-codec.md)
introduce them, and [Words](methods.md#words) defines our terms."""
_LINE = 110  # a longer signature gets a line for each parameter


def public_names() -> dict[str, griffe.Object]:
    """By the name that a user writes, such as kvc.LLM."""
    loader = griffe.GriffeLoader(search_paths=[ROOT, ROOT / "baselines", ROOT / "eval"], allow_inspection=False)
    for package in ("kvc", "kvc_baselines", "kvc_eval"):
        loader.load(package, try_relative_path=False)
    modules = loader.modules_collection
    listed = {
        "kvc": kvc.__all__,
        "kvc.testing": [
            name for name, found in modules["kvc.testing"].members.items() if not found.is_alias and name[0] != "_"
        ],
        "kvc_baselines": modules["kvc_baselines"].exports,
        "kvc_eval": kvc_eval.__all__,
    }
    found = {f"{module}.{name}": modules[module][name] for module, names in listed.items() for name in names}
    return {name: part.final_target if part.is_alias else part for name, part in found.items()}


class Reference:
    def __init__(self, names: dict[str, griffe.Object]) -> None:
        self.names = names
        self.exported = {part.path: name for name, part in names.items()}
        self.lacking: list[str] = []  # the names without any text, once the page has been made

    def page(self) -> str:
        groups = {title: listed.split() for title, listed in GROUPS.items()}
        for name in sorted(self.names.keys() - {name for names in groups.values() for name in names}, key=str.lower):
            groups[BUILT_IN if name.startswith("kvc_baselines.") else HELPERS].append(name)
        contents = [
            f"- **[{title}](#{anchor(title)}):** " + ", ".join(f"[`{short(name)}`](#{anchor(name)})" for name in names)
            for title, names in groups.items()
        ]
        conventions = self.text("kvc", self.names["kvc.LLM"].package)
        blocks = [OPENING, "\n".join(contents), "## Conventions", conventions]
        for title, names in groups.items():
            blocks.append(f"## {title}")
            for name in names:
                blocks += self.entry(name, self.names[name])
        return "\n\n".join(blocks) + "\n"

    def entry(self, name: str, part: griffe.Object) -> Iterator[str]:
        yield f"### `{name}`"
        if isinstance(part, griffe.Class):
            yield from self.of_class(name, part)
            return
        if isinstance(part, griffe.Module):  # a package that can be called
            yield code(signature(name, part["_CallablePackage.__call__"]))
        elif isinstance(part, griffe.Function):
            yield code(signature(name, part))
        else:
            yield code(f"{name} = {part.value}")  # type: ignore[attr-defined]
        yield self.text(name, part)

    def of_class(self, name: str, kind: griffe.Class) -> Iterator[str]:
        constructor = kind.members.get("__init__")
        if isinstance(constructor, griffe.Function) and constructor.docstring:  # only the engine makes the others
            yield code(signature(name, constructor).removesuffix(" -> None"))
            yield self.text(name, kind)
            yield self.text(name, constructor)
        else:
            yield self.text(name, kind)
        members = self.members(kind)
        overridden = [member for member, part in members.items() if self.only_overrides(kind, part)]
        if facts := self.facts(kind, overridden):
            yield facts
        attributes = [part for part in members.values() if isinstance(part, griffe.Attribute)]
        if items := [self.item(name, kind, part) for part in attributes if part.name not in overridden]:
            yield "Its attributes are these:"
            yield "\n".join(items)
        for member, part in members.items():
            if isinstance(part, griffe.Function) and member not in overridden:
                yield f"#### `{kind.name}.{member}`"
                yield code(signature(member, part))
                yield self.text(f"{name}.{member}", part)

    def members(self, kind: griffe.Class) -> dict[str, griffe.Object]:
        """Its own, and those of the bases that have no entry to send the reader to."""
        shown = [base for base in kind.mro() if base.path in self.exported]
        covered = {base.path for nearest in shown for base in (nearest, *nearest.mro())}
        owners = [owner for owner in (kind, *kind.mro()) if owner.path not in covered]
        if not is_dataclass(kind):
            owners.reverse()
        found = {name: None for owner in reversed(owners) for name in owner.members if not name.startswith("_")}
        return {name: next(definitions(kind, name)) for name in found}

    def only_overrides(self, kind: griffe.Class, part: griffe.Object) -> bool:
        """A method or a property that says nothing beyond the one that it replaces."""
        is_code = isinstance(part, griffe.Function) or "property" in part.labels
        replaced = (base for base in kind.mro() if base.path in self.exported and part.name in base.all_members)
        return is_code and not part.docstring and any(replaced)

    def facts(self, kind: griffe.Class, overridden: list[str]) -> str:
        sentences = []
        if is_dataclass(kind):
            decorator = " ".join(str(decorator.value) for decorator in kind.decorators)
            frozen = "frozen " if "frozen=True" in decorator else ""
            by_name = " whose fields are given by name" if "kw_only=True" in decorator else ""
            sentences.append(f"It is a {frozen}dataclass{by_name}.")
        if base := next((base for base in kind.mro() if base.path in self.exported), None):
            replaced = f", and overrides {', '.join(f'`{name}`' for name in overridden)}" if overridden else ""
            sentences.append(f"It has all that `{self.exported[base.path]}` has{replaced}.")
        return self.linked(" ".join(sentences))

    def item(self, name: str, kind: griffe.Class, part: griffe.Attribute) -> str:
        """A field that is only given another default has the text that it inherits."""
        versions = list(definitions(kind, part.name))
        described = next((version for version in versions if version.docstring), part)
        annotation = next(filter(None, (getattr(version, "annotation", None) for version in versions)), None)
        notes = [f"`{annotation}`"] if annotation else []
        if "property" in part.labels:
            notes.append("property")
        elif (default := default_of(part)) is not None:
            notes.append(f"default `{default}`")
        head = f"- **`{part.name}`**" + (f" ({', '.join(notes)})" if notes else "")
        return f"{head}: " + textwrap.indent(self.text(f"{name}.{part.name}", described), "  ").lstrip()

    def text(self, name: str, part: griffe.Object) -> str:
        if not (part.docstring and part.docstring.value):
            self.lacking.append(name)
            return ""
        paragraphs = part.docstring.value.split("\n\n")
        return "\n\n".join(code(p, "pycon") if p.startswith(">>>") else self.linked(p, name) for p in paragraphs)

    def linked(self, prose: str, own_name: str = "") -> str:
        """Public names, their methods, and paths such as docs/tutorial.md become links."""

        def to_name(found: re.Match[str]) -> str:
            is_target = found[1] in self.headings and found[1] != own_name
            return f"[{found[0]}](#{anchor(found[1])})" if is_target else found[0]

        def to_page(found: re.Match[str]) -> str:
            title = (ROOT / found[1]).read_text().partition("\n")[0].removeprefix("# ")
            return f"[{title}]({posixpath.relpath(found[1], 'docs/reference')}{found[2] or ''})"

        return re.sub(r"(docs/[\w/-]+\.md)(#[\w-]+)?", to_page, re.sub(r"`([\w.]+)`", to_name, prose))

    @functools.cached_property
    def headings(self) -> set[str]:
        kinds = (part for part in self.names.values() if isinstance(part, griffe.Class))
        return self.names.keys() | {
            f"{kind.name}.{name}"
            for kind in kinds
            for name, part in self.members(kind).items()
            if isinstance(part, griffe.Function) and part.docstring
        }


def definitions(kind: griffe.Class, name: str) -> Iterator[griffe.Object]:
    """From the nearest class to the farthest."""
    for owner in (kind, *kind.mro()):
        if isinstance(part := owner.members.get(name), griffe.Object):
            yield part


def is_dataclass(kind: griffe.Class) -> bool:
    return "dataclass" in kind.labels


def default_of(part: griffe.Attribute) -> str | None:
    """As a user would write it. What `__init__` assigns is no default."""
    value = part.value
    if value is None or "class-attribute" not in part.labels or str(value).startswith(("_", "staticmethod(")):
        return None
    if isinstance(value, griffe.ExprCall) and str(value.function).endswith("later_field"):
        return str(value.arguments[0])
    if isinstance(value, griffe.ExprCall) and str(value.function).endswith("field"):
        given = {word.name: str(word.value) for word in value.arguments if isinstance(word, griffe.ExprKeyword)}
        return f"{given['default_factory']}()" if "default_factory" in given else given.get("default")
    return str(value)


def signature(name: str, function: griffe.Function) -> str:
    parts: list[str] = []
    kinds = griffe.ParameterKind
    for parameter in (p for p in function.parameters if p.name not in ("self", "cls")):
        if parameter.kind == kinds.keyword_only and not any(part.startswith("*") for part in parts):
            parts.append("*")
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(parameter.kind, "")
        part = f"{stars}{parameter.name}: {parameter.annotation}"
        if parameter.default is not None and not stars:
            part += " = ..." if str(parameter.default).startswith("_") else f" = {parameter.default}"
        parts.append(part)
    marks = "".join(f"@{label}\n" for label in ("classmethod", "staticmethod") if label in function.labels)
    whole = f"{name}({', '.join(parts)}) -> {function.returns}"
    if len(whole) > _LINE:
        whole = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f") -> {function.returns}"
    return marks + whole


def code(text: str, language: str = "py") -> str:
    return f"```{language}\n{text}\n```"


def short(name: str) -> str:
    return name.rpartition(".")[2]


def anchor(heading: str) -> str:
    """As GitHub makes it."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


if __name__ == "__main__":
    reference = Reference(public_names())
    PAGE.write_text(reference.page())
    if reference.lacking:
        raise SystemExit(f"These lack a docstring: {', '.join(reference.lacking)}. Write each, and run `make api`.")
