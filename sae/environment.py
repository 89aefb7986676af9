"""Environment variables in settings, and the masking of the secrets that they bring."""

import os
import re
from urllib.parse import quote, unquote

MASK = "***"

VARIABLE = re.compile(r"\$\{(?P<name>[A-Za-z_]\w*)(?::-(?P<default>[^}]*))?\}")
_SECRET_NAME = re.compile(r"PASSW|SECRET|TOKEN|CREDENTIAL|(^|_)(KEY|PASS)$|_PWD$", re.IGNORECASE)
_PASSWORDS = (
    re.compile(r"(://[^/:@\s]*:)(\S+)(?=@)"),
    re.compile(r"(password\s*=\s*)('(?:[^'\\]|\\.)*'|[^\s&\"]+)", re.IGNORECASE),
)
_SHORTEST_SECRET = 4  # masking shorter text everywhere would garble messages
_secrets: set[str] = set()


def expanded(text: str) -> str:
    """Fill in `${NAME}` and `${NAME:-default}`.

    >>> expanded("${SAE_NO_SUCH_VARIABLE:-data}/census.csv")
    'data/census.csv'
    """
    return VARIABLE.sub(_value_of, text)


def _value_of(variable: re.Match[str]) -> str:
    name = variable["name"]
    value = os.environ.get(name) or variable["default"]
    if value is None:
        raise ValueError(
            f"The environment variable {name} is not set, or is empty. "
            f"Set it, or give a default: ${{{name}:-value}}."
        )
    if _SECRET_NAME.search(name):
        remember(value)
    return value


def remember(secret: str) -> None:
    """Have `masked` hide a secret wherever it turns up."""
    if len(secret) >= _SHORTEST_SECRET:
        _secrets.update((secret, unquote(secret), quote(secret, "", errors="replace")))


def masked(text: str) -> str:
    """Hide passwords in addresses, and every secret met so far.

    >>> masked("postgresql://office:p@ss@db/poverty")
    'postgresql://office:***@db/poverty'
    """
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, MASK)
    for pattern in _PASSWORDS:
        text = pattern.sub(rf"\1{MASK}", text)
    return text
