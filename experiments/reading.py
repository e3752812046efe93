"""YAML as people save it, within limits that keep a hostile file harmless."""

import json
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from ..common.inputs import InputError, brief

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_ALIASES = 1_000
MAX_VALUES = 100_000
"""With aliases written out."""

_TAG = "tag:yaml.org,2002:"
_UNREAD = "\N{REPLACEMENT CHARACTER}"
_DIGITS = r"[0-9][0-9_]{0,99}"


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number, `010` as ten and `no` as text, none of which PyYAML does."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        # Once flattened, a mapping may hold a merged key twice, which is how YAML overrides it.
        if not hasattr(node, "checked"):
            _check_keys(node)
            node.checked = True  # type: ignore[attr-defined]
        super().flatten_mapping(node)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that our loader, or PyYAML's own, would take for something else."""


for _kind, _pattern in {
    "null": "~|null|Null|NULL|",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?({_DIGITS}\.?[0-9_]*|\.{_DIGITS})([eE][-+]?[0-9]+)?|[-+]?\.inf|\.nan",
    "merge": "<<",
}.items():
    for _user in (_Loader, _Dumper):
        _user.add_implicit_resolver(_TAG + _kind, re.compile(f"({_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value.replace("_", "")))


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES:,} bytes")
    # JSON's rule for telling UTF-8, -16 and -32 apart, with or without a mark, is also YAML's.
    encoding = json.detect_encoding(data)
    try:
        return parse_yaml(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
    if encoding.startswith("utf-8"):
        # The code page is unknown, and does not matter where only comments need it.
        # Two such bytes can happen to spell a line break or a character that YAML forbids.
        text = re.sub("[\x80-\x9f\u2028\u2029]", _UNREAD, data.decode(encoding, "replace"))
        content = parse_yaml(text)
        tokens = (t for t in yaml.scan(_tidied(text), _Loader) if isinstance(t, yaml.ScalarToken))
        unread = (t.start_mark.line + 1 for t in tokens if _UNREAD in t.value)
        if not (line := next(unread, 0)):
            return content
    raise InputError(f"line {line} is not valid {encoding}: save the file as UTF-8")


def _tidied(text: str) -> str:
    # Tabs after a key or at a line's end are valid YAML that PyYAML's scanner refuses.
    text = re.sub(r"(?<=[^\s])[ \t]{1,200}", lambda gap: gap[0].replace("\t", " "), text)
    return text.replace("\N{NO-BREAK SPACE}", " ")


def parse_yaml(text: str) -> Any:
    text = _tidied(text)
    try:
        _check_limits(text)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise InputError(f"line {mark.line + 1 if mark else 1}: {cause[:200]}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0][:200]}") from None


def yaml_text(content: Any) -> str:
    """Text from which `parse_yaml` reads this content again."""
    text = yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    if parse_yaml(text) == content:
        return text
    # Reading tidies some characters away, such as a no-break space, unless they are escaped.
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False)


def _check_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"line {line}: a key must be a name")
        if key.value in seen:
            raise InputError(f"line {line}: duplicate key {brief(key.value)}")
        seen.add(key.value)


def _check_limits(text: str) -> None:
    """Walk the parser's events, so that nothing is built from a file past a limit."""
    values = aliases = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"the alias *{event.anchor} contains itself")
            aliases += 1
            values += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        for count, limit, what in (
            (len(opened), MAX_DEPTH, "levels of nesting"),
            (aliases, MAX_ALIASES, "aliases"),
            (values, MAX_VALUES, "values, with aliases written out"),
        ):
            if count > limit:
                raise InputError(f"more than the limit of {limit:,} {what}")
