"""Keep a URL's password and tokens out of everything but the request itself."""

import hashlib
import json
import os
import re
from typing import Any

# The environment variable that maps each masked URL to the full one, as JSON. The environment
# reaches the workflow's jobs without passing through a file.
_VAULT = "CRUGP_HIDDEN_URLS"
# What stands in place of a secret.
_MARK = "hidden"
# The `user:password@` of a URL.
# What follows the colon is a password even with a stray / ? or #, if it cannot be a port.
_LOGIN = re.compile(r"(?<=://)(?P<user>[^/?#:\[]*)(:[^/?#]*|:(?!\d*[/?#])[^@]*)?@")
# A query parameter that holds a secret.
# A final `:name` picks a variable, and is no part of the secret.
_SECRET = re.compile(
    r"(?i)(?<=[?&])(?P<key>[\w.-]*(token|key|secret|signature|credentials?|passw(or)?d)|sig|auth|pwd)"
    r"=(?P<value>[^&#]+?)(?=[&#]|(:\w+)?$)"
)


def is_url(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def masked(text: str) -> str:
    """Return `text` without its secrets, if it is a URL.

    A user or a token may be all that tells two files apart, so each leaves a short digest.
    A password could be guessed from one, and leaves nothing.

    >>> masked("https://ann:sesame@example.org/a.nc?level=2&password=sesame")
    'https://hidden-49915e0d7d4b@example.org/a.nc?level=2&password=hidden'
    """
    if not is_url(text):
        return text
    text = _LOGIN.sub(lambda login: f"{_digest(login['user'])}@", text, count=1)
    return _SECRET.sub(_masked_pair, text)


def without_login(text: str) -> str:
    """Return what to show of a source: a URL masked, and with no trace of a login.

    >>> without_login("https://ann:sesame@example.org/a.nc")
    'https://example.org/a.nc'
    """
    return _LOGIN.sub("", masked(text), count=1) if is_url(text) else text


def hide_credentials(settings: Any) -> Any:
    """Mask each URL in some nested settings, and remember it for `revealed`."""
    if isinstance(settings, dict):
        return {key: hide_credentials(value) for key, value in settings.items()}
    if type(settings) in (list, tuple):
        return type(settings)(map(hide_credentials, settings))
    if not isinstance(settings, str):
        return settings
    public = masked(settings)
    if public == settings:
        return settings
    os.environ[_VAULT] = json.dumps(_hidden() | {public: settings})
    return public


def revealed(url: str) -> str:
    """Return a masked URL as the user gave it.

    If it was not hidden in this run, its masked login is dropped, and `~/.netrc` may supply one.
    """
    hidden = _hidden()
    # `URL:name` is hidden whole, and fetched without its name.
    files = {public.rpartition(":")[0]: full.rpartition(":")[0] for public, full in hidden.items()}
    return (files | hidden).get(url) or re.sub(rf"(?<=://){_MARK}-\w+@", "", url, count=1)


def _hidden() -> dict[str, str]:
    """Return the full URLs that have been hidden so far, by their masked forms."""
    return json.loads(os.environ.get(_VAULT, "{}"))


def _masked_pair(pair: re.Match[str]) -> str:
    """Mask one query parameter: a password wholly, and a token with its digest."""
    is_password = re.search(r"(?i)passw|pwd", pair["key"])
    return f"{pair['key']}={_MARK if is_password else _digest(pair['value'])}"


def _digest(secret: str) -> str:
    """Return what stands for a user or a token. Masking twice changes nothing."""
    if re.fullmatch(rf"{_MARK}-[0-9a-f]{{12}}", secret):
        return secret
    return f"{_MARK}-{hashlib.sha256(os.fsencode(secret)).hexdigest()[:12]}"
