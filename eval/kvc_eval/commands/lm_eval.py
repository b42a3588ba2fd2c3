"""`kvc lm-eval`: lm-evaluation-harness's own command, which then knows the model `kvc`."""

import sys
from importlib import import_module, util

from kvc import KVCError

MODEL = "kvc_eval.lm_harness.model:KVCModel"


def lm_eval(arguments: list[str]) -> None:
    if util.find_spec("lm_eval") is None:
        raise KVCError("kvc lm-eval needs the extra kv-compress[lm-eval]: pip install '.[lm-eval]' in a clone.")
    import_module("lm_eval.models")  # its own models are registered only if ours is not the first
    registry = import_module("lm_eval.api.registry").model_registry
    if "kvc" not in registry:  # later releases find it by its entry point
        registry.register("kvc", target=MODEL)
    if _lacks_a_model(arguments):
        arguments = [*arguments, "--model", "kvc"]
    sys.argv = ["kvc lm-eval", *(arguments or ["--help"])]
    import_module("lm_eval.__main__").cli_evaluate()


def _lacks_a_model(arguments: list[str]) -> bool:
    """lm-eval would then take its own `hf`, which knows no method. A file of `--config` names its model itself."""
    flags = {word.partition("=")[0] if word.startswith("--") else word[:2] for word in arguments}
    return bool(flags & {"--model_args", "-a"}) and not flags & {"--model", "-M", "--config", "-C"}
