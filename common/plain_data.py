"""JSON that gives back what it was given. Plain JSON turns the key 1 of a mapping into "1"."""

import json
from typing import Any

_PAIRS = "barrierbench:pairs"


def to_json(value: Any, **options: Any) -> str:
    return json.dumps(_with_pairs(value), **options)


def from_json(text: str | bytes) -> Any:
    return json.loads(text, object_hook=lambda found: dict(found.get(_PAIRS, found)))


def _with_pairs(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_with_pairs, value))
    if not isinstance(value, dict):
        return value
    pairs = [[key, _with_pairs(item)] for key, item in value.items()]
    return dict(pairs) if all(isinstance(key, str) for key in value) else {_PAIRS: pairs}
