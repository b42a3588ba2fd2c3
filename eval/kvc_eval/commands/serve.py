"""`kvc serve`."""

from kvc import KVCError
from kvc_eval.config import ServeConfig
from kvc_eval.io.notices import Notices
from kvc_eval.running.target import Target, require_usable_gpu
from kvc_eval.serving.cells import Cell, served_cells
from kvc_eval.serving.server import Server, bind
from kvc_eval.tasks.chat import Chat


def serve(config: ServeConfig, command: list[str]) -> None:
    require_usable_gpu(config)
    cells, target = served_cells(config), Target.of(config, Notices())
    if target.checkpoint.tokenizer is None:
        raise KVCError(f"{target.checkpoint.name} has no tokenizer, and a server answers in text. Save one there.")
    target.announce(command)
    _announce(config, target, cells)
    with bind(config.host, config.port) as bound, target.load([], preempt=True) as llm:
        server = Server(config, llm, cells, bound)  # type: ignore[arg-type]
        with server.finishing_on_signals():
            default, *others = cells
            print(f"Cells: {', '.join([f'{default} (the default)', *others])}.")
            print(f"Serving {server.name} at {server.url}/v1", flush=True)
            server.run()


def _announce(config: ServeConfig, target: Target, cells: dict[str, Cell]) -> None:
    chat = Chat(target.checkpoint.tokenizer, system=config.chat.system, thinking=config.chat.thinking)
    for topic, text in chat.notices([], any_wrapped=True).items():
        if topic != "thinking":  # that one is about scoring
            target.notices.say(topic, text)
    if names := [name for name, cell in cells.items() if cell.follows_load]:
        target.notices.say(
            "load", f"Other requests set off the compressions of {', '.join(names)}, so the load changes its answers."
        )
