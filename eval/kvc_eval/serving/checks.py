"""What can be told of a server from its config and its environment. It loads neither torch nor FastAPI."""

import ipaddress
import os
from importlib.util import find_spec

from kvc import KVCError, require_int
from kvc_eval.config import ServeConfig

_EXTRA = ("fastapi", "uvicorn", "prometheus_client")
_LEAST = {"max_body_bytes": 1, "max_choices": 1, "max_queue": 1, "max_contexts": 0, "client_timeout": 1}


def check_server(config: ServeConfig) -> None:
    if config.engine.name != "kvc":
        raise KVCError("kvc serve runs our own engine. Drop engine=vllm, or use `vllm serve`.")
    if not 0 <= config.port <= 65535:
        raise KVCError(f"port must be from 1 to 65535, or 0 for any free one, not {config.port}.")
    for name, least in _LEAST.items():
        require_int(name, getattr(config, name), least)
    if config.max_prompt_tokens is not None:
        require_int("max_prompt_tokens", config.max_prompt_tokens, 1)
    if not (api_key() or is_loopback(config.host) or config.allow_keyless):
        raise KVCError(
            f"host={config.host} would let other machines use the model, and no key is set. Set KVC_API_KEY in the "
            "environment, or add allow_keyless=true."
        )
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise KVCError(
            f"kvc serve needs {', '.join(missing)}. Install the extra kv-compress[serve]: pip install '.[serve]' in a "
            "clone."
        )


def api_key() -> str | None:
    """It is no config key, so that no command line or printed config holds it."""
    key = os.environ.get("KVC_API_KEY")
    if key is not None and not (key and key == key.strip() and key.isascii() and key.isprintable()):
        raise KVCError("KVC_API_KEY is empty, has blanks at an end, or is not printable ASCII. Change it, or unset it.")
    return key


def is_loopback(host: str) -> bool:
    """No name is looked up, since its owner decides where it leads."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
