"""Finds the password in a database's address, whatever its characters, to use it or to hide it.

An address is a URL or a row of `key=value`. The driver never parses a password: it would split
one at `@`, `/` or a space, and quote the pieces in its errors.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from sae.environment import MASK, VARIABLE, expanded, remember

_PLAIN_KEY = (
    r"host|hostaddr|port|dbname|user|passfile|options|service|replication|connect_timeout"
    r"|client_encoding|(?:fallback_)?application_name|target_session_attrs|channel_binding"
    r"|tcp_user_timeout|load_balance_hosts|m(?:in|ax)_protocol_version|oauth_(?!client_secret)\w+"
    r"|(?:ssl(?!password)|gss|krb|keepalives|require)\w*"
)
_KEY = rf"(?:{_PLAIN_KEY}|(?:ssl)?password|oauth_client_secret|scram_\w+)"
_QUOTED = r"'(?:[^'\\]|\\.)*'"
# What does not read as a plain key and its value is taken for a secret, up to the next known key.
_PAIR = re.compile(
    rf"""\s*(?: (?:{_PLAIN_KEY}) \s*=\s* (?:{_QUOTED}|(?:(?!(?i:.?pass\w*=))[^\s;\\]|\\.)*)
    | (?:(?P<key>\w+)\s*=\s*)? (?P<secret>{_QUOTED}|\S.*?|) (?=\s+{_KEY}\s*=|\s*\Z))""",
    re.VERBOSE | re.DOTALL,
)
_PARAMETER = re.compile(
    rf"[?&](?:(?:{_PLAIN_KEY})=[^&]*|(?:(?P<key>\w+)=)?(?P<secret>.*?)(?=&{_KEY}=|\Z))", re.DOTALL
)
_SCHEME = re.compile(r"\s*[\w+:]+://")
_QUERY = re.compile(rf"\?(?:{_KEY}|(?i:pass\w*|pwd))=|\Z")
_HOSTS = re.compile(r"(?:(?:\[[^\]]*\]|[^:,/?\[]*+)(?::\d*+)?(?:,|(?=[/?]|\Z)))++(?![^/?])")


class _Secret(NamedTuple):
    start: int
    end: int
    is_password: bool


class Login(NamedTuple):
    address: str  # without its password
    passwords: list[str]  # what the password may mean, the likeliest first


def holds_password(text: str) -> bool:
    """Return whether a text that should be something else looks like an address with one."""
    return re.search(r"\w\w://[^/]*:.*@|\bpassword\s*=", text, re.DOTALL) is not None


def without_secrets(written: str) -> str:
    """Return an address as it may be shown.

    >>> without_secrets("postgresql://office:p@ss /1@db/poverty?sslmode=require")
    'postgresql://office:***@db/poverty?sslmode=require'
    >>> without_secrets("host=db password=it's mine user=office")
    'host=db password=*** user=office'
    """
    for start, end, is_password in reversed(list(_secrets(written))):
        if is_password or not VARIABLE.fullmatch(written[start:end]):
            written = written[:start] + MASK + written[end:]
    return VARIABLE.sub(_with_hidden_default, written)


def _with_hidden_default(variable: re.Match[str]) -> str:
    if not re.search("[:=@]", variable["default"] or ""):
        return variable[0]
    return f"${{{variable['name']}:-{without_secrets(variable['default'])}}}"


def login(written: str) -> Login:
    """Fill in an address's variables, and take out its password.

    A password may be escaped as the driver wants, or stand as it is. `50%25` could be either.
    """
    fill: Callable[[str], str] = expanded
    if not any(secret.is_password for secret in _secrets(written)):
        written, fill = expanded(written), str
    secrets = list(_secrets(written, fill is expanded))
    found = [secret for secret in secrets if secret.is_password]
    if any(written[start - 1 : start] == ":" and not is_one for start, _, is_one in secrets):
        raise ValueError("After the colon, it needs a port, or a password and then `@` and a host.")
    if not found:
        return Login(written, [])
    text, address = written[found[-1].start : found[-1].end], written
    is_url = _SCHEME.match(written)
    for start, end, _ in reversed(found):
        address = address[:start] + ("" if is_url else "''") + address[end:]
    if not is_url and len(text) > 1 and text[0] == text[-1] == "'":
        text = text[1:-1]
    try:
        literal = meant = fill(text)
    except ValueError:
        if VARIABLE.fullmatch(text):
            raise
        raise ValueError("Its password names a variable, in ${...}, that is not set.") from None
    if not is_url:
        meant = re.sub(r"\\(.)", r"\1", re.sub(r"\A'(.*)'\Z", r"\1", literal), flags=re.DOTALL)
    elif not re.search("%(?![0-9A-Fa-f]{2})|%00", literal):
        with suppress(UnicodeError):
            meant = unquote(literal, errors="strict")
    passwords = list(filter(None, dict.fromkeys([meant, literal])))
    if re.search("[\0\ud800-\udfff]", literal):
        raise ValueError("Its password is not plain UTF-8 text.")
    for password in passwords:
        remember(password)
    # The driver ends the user's name at its first `@`, but some services put one inside it.
    user = re.compile(r"(?<=://)[^:/?]*(?=:@)")
    return Login(user.sub(lambda name: name[0].replace("@", "%40"), fill(address)), passwords)


def _secrets(address: str, has_variables: bool = True) -> Iterator[_Secret]:
    if has_variables:  # each stands for one value, whatever its name and default look like
        address = VARIABLE.sub(lambda variable: "0" * len(variable[0]), address)
    if scheme := _SCHEME.match(address):
        query = next(_QUERY.finditer(address)).start()
        if "@" not in address[:query] and not _HOSTS.match(address[scheme.end() : query]):
            query = next(_QUERY.finditer(address, address.rfind("@") + 1)).start()
        colon, at = address.find(":", scheme.end(), query), address.rfind("@", 0, query)
        if 0 <= colon < at:
            yield _Secret(colon + 1, at, True)
        elif colon >= 0 and not _HOSTS.match(address[max(at + 1, scheme.end()) : query]):
            yield _Secret(colon + 1, query, False)  # no port, so perhaps `@host` was forgotten
        if (mark := address.find("?", max(at, 0))) < 0:
            return
        pairs = _PARAMETER.finditer(address, mark)
    else:
        pairs = _PAIR.finditer(address)
    for pair in pairs:
        if pair["secret"]:
            yield _Secret(*pair.span("secret"), pair["key"] == "password")
