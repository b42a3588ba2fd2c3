"""From a name in `methods` to the settings of that method. It loads no torch and runs none of a user's code."""

from typing import Any

from kvc import KVCError, unknown
from kvc_eval.config import COMMON_METHOD_SETTINGS, CommonConfig, default_settings, shipped_names
from kvc_eval.io import own_code
from kvc_eval.io.calls import split_call


def settings_of(config: CommonConfig, typed: str) -> tuple[str, dict[str, Any]]:
    """The method's name without any settings in brackets, and all of its settings, with its class as `_target_`."""
    name, inline = split_call(typed)
    if name in config.method or "." not in name:
        return name, config.method[name] | inline
    settings: dict[str, Any] = {"_target_": name}
    for path in override_paths(name):
        node: Any = config.method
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
    paths = [path for name in names if name not in config.method for path in override_paths(name)]
    for name, node in config.method.items():
        if not any(path.partition(".")[0] == name for path in paths):
            _check(name, node, used=False, known=[*shipped_names("method"), *paths])
        elif name not in paths and isinstance(node, dict):
            for inner in (key for key in node if not any(f"{path}.".startswith(f"{name}.{key}.") for path in paths)):
                raise KVCError(f"method.{name}.{inner}: {unknown('method', f'{name}.{inner}', paths)}")
    for typed in config.methods:
        _check(*settings_of(config, typed), used=True, known=[])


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
        settings = [*defaults, *COMMON_METHOD_SETTINGS]
        for key in node.keys() - settings:
            raise KVCError(f"method.{name}: {unknown('setting', key, settings)}")
    elif used:
        own_code.require_module(str(node["_target_"]), f"the method {name}")
