"""Contexts, the four operations that make them, and the scheduler that runs those.

A context is a snapshot here: blocks, with the operation that made them as their recipe. `kvc.rows` and `kvc.context`
submit operations to the ledger, which knows who refers to which snapshot. The scheduler starts what fits, by each
operation's `blocks()`, and then steps. A draft is a generate. A request with a `Turn` extends the context that its
conversation's previous turn has fed.

Sharing. An operation that holds the last reference to its source takes that source's blocks over. Any other borrows
the full blocks and copies each head's last one. A cache that compresses while decoding changes in place, so it is
copied whole.

Order. The oldest operation goes first. A new prompt starts when nothing older lacks room. The prefill of a context
yields between layers, so running answers go on beside it. That of a request does not, since small batches would cost
throughput. Nor does a method's replay of the prompt.

Dropping. When the oldest operation cannot start, resting snapshots are dropped, and their recipes are replayed when
they are wanted. A replay keeps the same entries and cuts at the same positions. After Ctrl-C or a lack of memory all
are dropped, and the engine goes on.

A new operation that feeds tokens is a subclass of `Feeding`. It says in `first_watched` which hidden states it wants.
In `watch` it turns them into logits with `runner.logits`, and keeps what it needs on itself, for a `Pending` to hand
out. `rows/fidelity.py` is a whole example, and the scheduler needs no change. One that is a chain of the four belongs
in a client, as `rows/drafts.py` does. Only one that builds a cache in a new way is a subclass of `Operation`, with a
branch in `Scheduler._start`. A method of `Context` makes any of them public.
"""
