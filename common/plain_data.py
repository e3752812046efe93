"""JSON that gives back what it was given. Plain JSON turns the key 1 of a mapping into "1"."""

import json
from typing import Any

_PAIRS = "barrierbench:pairs"
"""Under this key, a mapping with keys that are not text is written as a list of pairs."""


def to_json(value: Any, **options: Any) -> str:
    """Returns plain data as JSON. The options are those of `json.dumps`."""
    return json.dumps(_with_pairs(value), **options)


def from_json(text: str | bytes) -> Any:
    """Returns the data that `to_json` was given, with lists for its tuples."""
    return json.loads(text, object_hook=_without_pairs)


def _without_pairs(mapping: dict[str, Any]) -> dict[Any, Any]:
    return dict(mapping[_PAIRS]) if _PAIRS in mapping else mapping


def _with_pairs(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_with_pairs, value))
    if not isinstance(value, dict):
        return value
    pairs = [[key, _with_pairs(item)] for key, item in value.items()]
    if all(isinstance(key, str) for key in value):
        return dict(pairs)
    return {_PAIRS: pairs}
