"""From a name in `methods` to the settings of that method. It loads no torch and runs none of a user's code."""

from typing import Any

from kvc import KVCError, unknown
from kvc_eval.config import COMMON_METHOD_SETTINGS, CommonConfig, default_settings, row_names, shipped_names
from kvc_eval.io import own_code
from kvc_eval.io.calls import as_call, split_call

BUDGETS = {"cache_size": "cache_sizes", "compression_rate": "compression_rates", "evicted_share": "evicted_shares"}


def settings_of(config: CommonConfig, typed: str) -> tuple[str, dict[str, Any]]:
    """The method's name without any settings in brackets, and all of its settings, with its class as `_target_`."""
    return _settings(config, *split_call(typed))


def codec_of(config: CommonConfig, name: str, settings: dict[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """As `settings_of`, for the codec that a method's settings name. Overrides reach it as they do a codec alone."""
    if not isinstance(settings.get("codec"), str | dict):
        return None
    codec, inline = as_call(settings["codec"])
    if "." not in codec and (codec not in config.method or codec in shipped_names("method")):
        cause = unknown("codec", codec, shipped_names("codec"))
        raise KVCError(f"method.{name}: {cause} Name your own as module.Class.")
    return _settings(config, codec, inline)


def names_in_use(config: CommonConfig) -> list[str]:
    """Those in `methods` but the full cache, and those of their codecs."""
    methods = [settings_of(config, typed) for typed in config.methods if split_call(typed)[0] != "full"]
    codecs = (as_call(node["codec"])[0] for _, node in methods if isinstance(node.get("codec"), str | dict))
    return [*(name for name, _ in methods), *codecs]


def _settings(config: CommonConfig, name: str, inline: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if name in config.method or "." not in name:
        node: Any = config.method[name]
        return name, (node if isinstance(node, dict) else {}) | inline
    settings: dict[str, Any] = {"_target_": name}
    for path in override_paths(name):
        node = config.method
        for part in path.split("."):
            node = node.get(part, {}) if isinstance(node, dict) else {}
        settings |= node if isinstance(node, dict) else {}
    return name, settings | inline


def override_paths(name: str) -> list[str]:
    """What follows `method.` in an override that reaches it. For module.Class, the class's name alone serves too."""
    return list(dict.fromkeys([name.rpartition(".")[2], name]))


def check_methods(config: CommonConfig) -> None:
    names = [split_call(typed)[0] for typed in config.methods]
    for name in (name for name in names if name not in config.method and "." not in name):
        if name in shipped_names("method"):
            raise KVCError(f"method= leaves out {name}. Methods are chosen in a list, such as methods=[snapkv].")
        raise KVCError(f"{unknown('method', name, config.method)} Name your own as module.Class.")
    paths = [path for name in names_in_use(config) if name not in config.method for path in override_paths(name)]
    for name, node in config.method.items():
        if not any(path.partition(".")[0] == name for path in paths):
            _check(name, node, used=False, known=[*row_names(), *paths])
        elif name not in paths and isinstance(node, dict):
            for inner in (key for key in node if not any(f"{path}.".startswith(f"{name}.{key}.") for path in paths)):
                raise KVCError(f"method.{name}.{inner}: {unknown('method', f'{name}.{inner}', paths)}")
    for typed in config.methods:
        name, settings = settings_of(config, typed)
        inline = split_call(typed)[1]  # only there can it have a budget of its own
        _check(name, {k: v for k, v in settings.items() if not (k in BUDGETS and k in inline)}, used=True, known=[])
        # A user's own class may mean something else by `codec`, which shows only once it is loaded.
        if name in shipped_names("method") and (codec := codec_of(config, name, settings)):
            _check(*codec, used=True, known=[])


def _check(name: str, node: Any, used: bool, known: list[str]) -> None:
    defaults = default_settings(name)
    if name == "full":
        if node:
            raise KVCError("method.full has no settings: it is the whole cache. Remove that override.")
    elif not isinstance(node, dict) or "_target_" not in node:
        if not used and name not in known and "Did you" in (guess := unknown("method", name, known)):
            raise KVCError(guess.replace("Did you mean ", "Did you mean method."))
        raise KVCError(f"The method {name} names no class. Add +method.{name}._target_=module.Class.")
    elif node["_target_"] == defaults.get("_target_"):
        settings = [*defaults] if name in shipped_names("codec") else [*defaults, *COMMON_METHOD_SETTINGS]
        for key in node.keys() - settings:
            raise KVCError(f"method.{name}: {unknown('setting', key, settings)}")
    elif used:
        own_code.require_module(str(node["_target_"]), f"the method {name}")
