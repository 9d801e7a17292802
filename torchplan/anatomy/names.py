"""Matching structure names: exactly, or by case and spacing, never by substring."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Container

from torchplan.errors import InputError


def name_key(name: str) -> str:
    """What is left of a name without case and spacing. An underscore counts as a space."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def resolve_name(name: str, names: Collection[str]) -> str:
    """The one of `names` that `name` means."""
    if name in names:
        return name
    key = name_key(name)
    matches = [known for known in names if name_key(known) == key]
    if len(matches) == 1:
        return matches[0]
    if matches:
        choices = " or ".join(map(repr, matches))
        raise InputError(f"The structure name {name!r} is ambiguous: write {choices} exactly.")
    keys = {name_key(known): known for known in names}
    close = difflib.get_close_matches(key, keys, n=3) or [k for k in keys if key and key in k][:3]
    hint = f" Did you mean {' or '.join(repr(keys[k]) for k in close)}?" if close else ""
    listing = ", ".join(map(repr, names)) or "no structures"
    raise InputError(f"Unknown structure {name!r}.{hint} The patient has {listing}.")


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, or "name (2)", "name (3)" and so on if it is taken."""
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name} ({count})"
    return candidate
