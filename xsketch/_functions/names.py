"""The functions that a user can ask for by name. Each is entered by the file that defines it."""

from typing import Any

NAMES: dict[str, Any] = {}
