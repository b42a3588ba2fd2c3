"""Who refers to which snapshot. It frees what nobody wants, and takes up the recipes of what is wanted and missing."""

from __future__ import annotations

from collections import deque

from kvc.engine.snapshot import Operation, Snapshot
from kvc.errors import KVCError

Mailbox = deque[Operation]


class Ledger:
    def __init__(self) -> None:
        self.goals: dict[Operation, Mailbox | None] = {}  # submitted and not ended, oldest first
        self.started: dict[Operation, None] = {}  # oldest first
        self.live: dict[Snapshot, None] = {}  # resident or wanted, least recently used first
        self.changed = False  # whether an operation that could not start might now

    def submit(self, op: Operation, mailbox: Mailbox | None = None) -> None:
        """`mailbox` gets the operation when it has ended."""
        self.goals[op] = mailbox
        self.want_source(op)

    def want_source(self, op: Operation) -> None:
        self.changed = True
        while (source := op.source) is not None:
            source.users[op] = None
            self._touch(source)
            if source.resident or source.recipe.output or source.recipe.error:
                return
            op = source.recipe
            op.output = source

    def start(self, op: Operation) -> None:
        """It has caches of its own now, and lets go of its source."""
        self.started[op] = None
        self._leave_source(op)

    def end(self, op: Operation) -> None:
        """Hands what it has made to its output, unless it has failed."""
        if op.output and not op.error:
            op.describe(op.output)
            op.output.resident, op.resident = op.resident, None
            op.output.builds += 1
            self._touch(op.output)
        output, op.done = op.output, True
        if (mailbox := self.goals.get(op)) is not None:
            mailbox.append(op)
        self._stop(op)
        self._leave_source(op)
        self._tidy(output)

    def fail(self, op: Operation, error: Exception) -> None:
        op.error = error
        self.end(op)

    def abort(self, op: Operation) -> None:
        if not op.done:
            self.fail(op, KVCError("This operation was aborted. Start it again."))

    def suspend(self, op: Operation) -> None:
        """It loses its blocks, and waits to start again."""
        self._release(op)
        self.want_source(op)

    def let_go(self, snapshot: Snapshot, handle: object) -> None:
        snapshot.handles.pop(handle, None)
        self._tidy(snapshot)

    def drop(self, snapshot: Snapshot) -> None:
        if snapshot.resident:
            snapshot.resident.release()
        snapshot.resident, self.changed = None, True
        if snapshot.users:
            self.want_source(next(iter(snapshot.users)))
        else:
            self.live.pop(snapshot, None)

    def lose_all(self) -> None:
        """Nothing in the pool is valid any more. Each snapshot is rebuilt when it is next wanted."""
        for op, mailbox in [pair for pair in self.goals.items() if pair[0].done]:
            if mailbox is not None:
                mailbox.append(op)
            op.output = None
            del self.goals[op]
        for op in (*self.started, *self.goals, *(snapshot.recipe for snapshot in self.live)):
            op.forget()
            op.output = op.output if op in self.goals else None
        for snapshot in self.live:
            snapshot.resident, snapshot.users = None, {}
        self.started, self.live = {}, {}
        for op in self.goals:
            self.want_source(op)

    def _touch(self, snapshot: Snapshot) -> None:
        self.live[snapshot] = self.live.pop(snapshot, None)

    def _release(self, op: Operation) -> None:
        if op.resident:
            op.resident.release()
        op.forget()
        self.started.pop(op, None)

    def _stop(self, op: Operation) -> None:
        self._release(op)
        self.goals.pop(op, None)
        op.output, self.changed = None, True

    def _leave_source(self, op: Operation) -> None:
        if op.source:
            op.source.users.pop(op, None)
            self._tidy(op.source)

    def _tidy(self, snapshot: Snapshot | None) -> None:
        """A loop, as a conversation's chain of recipes can be longer than Python's stack."""
        while snapshot and not snapshot.users:
            recipe = snapshot.recipe
            if not (snapshot.handles and snapshot.resident):
                self.drop(snapshot)
            if recipe.output is None or (snapshot.handles and recipe in self.goals):
                return
            self._stop(recipe)
            if snapshot := recipe.source:
                snapshot.users.pop(recipe, None)
