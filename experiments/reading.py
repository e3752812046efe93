"""Reads and writes YAML 1.2, within limits that keep a hostile file harmless."""

import io
import json
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events, nodes
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.representer import SafeRepresenter
from ruamel.yaml.resolver import VersionedResolver

from ..common.inputs import InputError, brief

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_ALIASES = 1_000
MAX_VALUES = 100_000
"""This limit counts the values with all aliases written out."""

_TAG = "tag:yaml.org,2002:"
_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
# A comment in another code page can happen to spell one of these in UTF-8. YAML would take it for
# a line break, or refuse it.
_CONTROLS_AS_UNDECODED = dict.fromkeys([*range(0x80, 0xA0), 0x2028, 0x2029], _UNDECODED)


def read_yaml(path: Path) -> Any:
    """Returns the content of a YAML file in UTF-8, UTF-16 or UTF-32."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES:,} bytes")
    # JSON's rule for telling the encodings apart is also YAML's. Bytes that cannot be decoded do
    # no harm in a comment, and `parse_yaml` refuses them in a key or a value.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return parse_yaml(text.translate(_CONTROLS_AS_UNDECODED))


def parse_yaml(text: str) -> Any:
    """Returns the content of a YAML text. An error names the line."""
    text = _with_plain_spaces(text)
    try:
        _check_events(text)
        return _yaml().load(text)
    except InputError:
        raise
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 1
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        raise InputError(f"line {line}: {cause[:200]}") from None
    except (YAMLError, ValueError, LookupError, AttributeError, TypeError, AssertionError) as error:
        # ruamel.yaml raises Python's own errors for a text such as `!!int x` or `%YAML 1.3`.
        cause = str(error).partition("\n")[0]
        raise InputError(f"not valid YAML: {cause[:200]}") from None


def yaml_text(content: Any) -> str:
    """Returns YAML that gives this content back, in `parse_yaml` and in readers of YAML 1.1."""
    stream = io.StringIO()
    _yaml().dump(content, stream)
    # Reading turns a no-break space into a space, unless it is escaped. It stands in double quotes.
    return stream.getvalue().replace(_NO_BREAK_SPACE, r"\_")


def _with_plain_spaces(text: str) -> str:
    """Turns no-break spaces, and the tabs that do not indent, into spaces.

    A tab after a key or at a line's end is valid YAML, and yet ruamel.yaml refuses it.
    """
    text = re.sub(r"(?<=\S)[ \t]+", lambda gap: " " * len(gap[0]), text)
    return text.replace(_NO_BREAK_SPACE, " ")


def _check_events(text: str) -> None:
    """Raises for an undecoded byte in a value, or past a limit, before anything is built."""
    values = 0
    aliases = 0
    # For each list or mapping that is open: its anchor, and the number of values before it.
    enclosing: list[tuple[str | None, int]] = []
    size_of_anchor: dict[str | None, int] = {}
    for event in _yaml().parse(text):
        if isinstance(event, events.CollectionStartEvent):
            enclosing.append((event.anchor, values))
            values += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, values_before = enclosing.pop()
            size_of_anchor[anchor] = values - values_before
        elif isinstance(event, events.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in enclosing):
                raise InputError(f"the alias *{event.anchor} contains itself")
            aliases += 1
            values += size_of_anchor.get(event.anchor, 1)
        elif isinstance(event, events.ScalarEvent):
            if _UNDECODED in event.value:
                line = event.start_mark.line + 1
                raise InputError(f"line {line} is not valid utf-8: save the file as UTF-8")
            values += 1
        _require_at_most(MAX_DEPTH, len(enclosing), "levels of nesting")
        _require_at_most(MAX_ALIASES, aliases, "aliases")
        _require_at_most(MAX_VALUES, values, "values, with aliases written out")


def _require_at_most(limit: int, count: int, things: str) -> None:
    if count > limit:
        raise InputError(f"more than the limit of {limit:,} {things}")


def _yaml() -> YAML:
    """Returns a new reader and writer. One that has raised an error cannot be used again."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Resolver = _Resolver
    yaml.Constructor = _Constructor
    yaml.Representer = _Representer
    yaml.default_flow_style = False
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.composer.warn_double_anchors = False
    return yaml


class _Resolver(VersionedResolver):
    """Reads `010` as ten and `no` as text, also in a file that is headed `%YAML 1.1`."""

    processing_version = (1, 2)


class _Constructor(SafeConstructor):
    """Refuses duplicate keys, which ruamel.yaml lets through in a mapping that has a `<<`."""

    def flatten_mapping(self, node: nodes.MappingNode) -> None:
        # After the merge a key may stand twice, which is how a mapping overrides a merged value.
        if node.merge is None:
            _require_distinct_keys(node)
        super().flatten_mapping(node)


# A label such as 2027-01-02 or = stays text.
_Constructor.add_constructor(_TAG + "timestamp", SafeConstructor.construct_yaml_str)
_Constructor.add_constructor(_TAG + "value", SafeConstructor.construct_yaml_str)


def _require_distinct_keys(mapping: nodes.MappingNode) -> None:
    seen = set()
    for key, _ in mapping.value:
        line = key.start_mark.line + 1
        if not isinstance(key, nodes.ScalarNode):
            raise InputError(f"line {line}: a key must be a name")
        if key.value in seen:
            raise InputError(f"line {line}: duplicate key {brief(key.value)}")
        seen.add(key.value)


class _Representer(SafeRepresenter):
    """Writes what YAML 1.1 and 1.2 read alike, since users also open our files with PyYAML."""

    def represent_str(self, data: str) -> nodes.ScalarNode:
        # YAML 1.1 takes `no` for false, and `1:30` for ninety.
        is_word = data[:1].isalpha() and data.lower() not in SafeConstructor.bool_values
        quotes = None if is_word and data.isprintable() else '"'
        return self.represent_scalar(_TAG + "str", data, style=quotes)

    def represent_float(self, data: float) -> nodes.ScalarNode:
        node = super().represent_float(data)
        # YAML 1.1 takes `1e-05` for text.
        if "." not in node.value:
            node.value = node.value.replace("e", ".0e")
        return node


_Representer.add_representer(str, _Representer.represent_str)
_Representer.add_representer(float, _Representer.represent_float)
