"""`--help` explains every key, and the defaults that it shows are those that Hydra composes."""

import dataclasses
import re

import hydra
import pytest
import yaml
from omegaconf import OmegaConf

from kvc_eval.commands.help import hydra_help
from kvc_eval.config import SCHEMAS, register_schemas
from kvc_eval.running.checks import idle_settings
from kvc_eval.running.overrides import schema_keys


@pytest.mark.parametrize("command", SCHEMAS)
def test_no_key_lacks_its_line(command):
    schema, shown = SCHEMAS[command], hydra_help(command)
    keys = [key for key, kind in schema_keys(schema).items() if not dataclasses.is_dataclass(kind)]
    missing = [key for key in keys if not re.search(rf"^  {re.escape(key)}[=.]\S+\s+\w", shown, re.MULTILINE)]
    said = idle_settings(schema(protocol="paper", methods=[]), missing, on_gpu=True, local_model=False)
    assert [key for key in missing if f"no effect: kvc {command} " not in said.get(f"idle {key}", "")] == []
    assert "$" not in shown and "snapkv, " in shown


@pytest.mark.parametrize("command", ["run", "bench", "serve"])
def test_the_defaults_that_are_shown_are_those_in_force(command):
    register_schemas()
    with hydra.initialize_config_module("kvc_configs", version_base="1.3"):
        composed = hydra.compose(command)
    defaults = dict(re.findall(r"^  ([a-z_.0-9]+)=([^A-Z\s]+)\s", hydra_help(command), re.MULTILINE))
    assert defaults.pop("engine") == composed.engine.name and len(defaults) > 15
    for key, value in defaults.items():
        assert OmegaConf.select(composed, key) == yaml.safe_load(value), key
