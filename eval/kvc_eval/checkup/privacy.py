"""Takes out of a text what must not go into a public bug report."""

import contextlib
import getpass
import os
import platform
import re
from pathlib import Path

_SECRET_NAME = re.compile("TOKEN|SECRET|PASSW|CREDENTIAL|AUTH|KEY", re.IGNORECASE)
_SHORTEST_SECRET = 6  # a shorter value is a switch, as in TOKENIZERS_PARALLELISM=false
_SECRET_FORMS = (
    r"hf_[A-Za-z0-9]{20,}",  # the hub's token, which may come from a file
    r"(?<=://)[^/\s]+(?=@)",  # a URL's user and password
    r"(?<=\?)[\w-]+=[^\s'\")]+",  # a URL's query, which may be signed
    r"(?<=Bearer )[^\s'\"]+",
)


def scrubbed(text: str) -> str:
    secrets = (v for name, v in os.environ.items() if _SECRET_NAME.search(name) and len(v) >= _SHORTEST_SECRET)
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "<secret>")
    text = re.sub("|".join(_SECRET_FORMS), "<secret>", text)
    for private, shown in sorted(_private_names().items(), key=lambda pair: -len(pair[0])):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(private)}(?![A-Za-z0-9])", shown, text)
    return text


def _private_names() -> dict[str, str]:
    host = platform.node()
    names = {host: "<host>", host.partition(".")[0]: "<host>"}
    with contextlib.suppress(KeyError, OSError):  # a container's user may have no name
        names[getpass.getuser()] = "<user>"
    with contextlib.suppress(RuntimeError):  # or no home
        home = Path.home()
        names |= {str(home): "~", str(home.resolve()): "~"}
    return {name: shown for name, shown in names.items() if name not in ("", "/")}
