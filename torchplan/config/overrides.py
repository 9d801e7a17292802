"""`key.path=value` edits of a config, before it is validated."""

import re
from typing import Any

from torchplan.config.yaml_text import Place, parse_yaml
from torchplan.errors import InputError


def apply_override(data: dict[str, Any], override: str) -> Place:
    """Set one value in `data`, and return its place.

    The value is YAML. A list takes an index, as `goals.0` or `goals[0]`; the index after its
    last appends.
    """
    path, equals, text = override.partition("=")
    if not equals or not path.strip():
        raise InputError(f"override {override!r} is not of the form key.path=value")
    if not text.strip():
        raise InputError(f"override {override!r} has no value; null removes a key")
    document = parse_yaml(text, f"override {override!r}")
    if document.blanks:
        raise InputError(f"override {override!r}: write each key as key: value, with the space")
    value = document.data
    parts = re.sub(r"\[(\d+)\]", r".\1", path.strip()).split(".")
    node: Any = data
    place: Place = ()
    while True:
        key, parts = _next_key(node, parts, place, override)
        place = (*place, key)
        if not parts:
            absent = isinstance(node, dict) and key not in node
            if value is None and absent and place[:2] != ("protocol", "structures"):
                raise InputError(f"override {override!r}: the config has no such key to remove")
            node[key] = value
            return place
        if (node[key] if isinstance(node, list) else node.get(key)) is None:
            node[key] = [] if parts[0].isdecimal() else {}
        node = node[key]


def _next_key(node: Any, parts: list[str], place: Place, override: str) -> tuple[Any, list[str]]:
    here = ".".join(map(str, place))
    if isinstance(node, dict):
        # A structure's name may hold dots, so the longest key that exists wins.
        taken = next((n for n in range(len(parts), 1, -1) if ".".join(parts[:n]) in node), 1)
        return ".".join(parts[:taken]), parts[taken:]
    if not isinstance(node, list):
        raise InputError(f"override {override!r}: {here} is a single value, and has no parts")
    if not re.fullmatch(r"[0-9]{1,9}", parts[0]) or int(parts[0]) > len(node):
        raise InputError(
            f"override {override!r}: {here} is a list of {len(node)}; "
            f"give an index from 0, or {len(node)} to append"
        )
    if int(parts[0]) == len(node):
        node.append(None)
    return int(parts[0]), parts[1:]
