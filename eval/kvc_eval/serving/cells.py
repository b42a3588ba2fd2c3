"""The cells that a server was started with. A request only picks among them by name."""

from dataclasses import dataclass

from kvc import Method
from kvc_eval.config import ServeConfig
from kvc_eval.running.cells import build_cells


@dataclass(frozen=True, eq=False)
class Cell:
    name: str
    method: Method | None

    @property
    def follows_load(self) -> bool:
        """Whether other requests set off its compressions, and so change its answers."""
        triggers = self.method.triggers() if self.method else None
        return bool(triggers and (triggers.on_prefill or triggers.on_pressure or triggers.after_tokens))


def served_cells(config: ServeConfig) -> dict[str, Cell]:
    """In the order of `methods`, and named as typed there, with the budget: snapkv(window=8)@128."""
    built = sorted(build_cells(config), key=lambda cell: config.methods.index(cell[0].typed or cell[0].method))
    cells = [Cell((info.typed or info.method) + info.name.removeprefix(info.method), method) for info, method in built]
    return {cell.name: cell for cell in cells}
