"""The oracle: transformers' own model with dense, masked attention, and the methods as plain loops.

It shares no code with the engine. A cache is `kept[layer][head]`: a set of positions.
"""

import math

import torch
import transformers

BLOCK = 16


def dense_attention(module, query, key, value, attention_mask, scaling, dense, **_):
    group = query.shape[1] // key.shape[1]
    dense.queries.append(query[0]), dense.keys.append(key[0]), dense.values.append(value[0])
    logits = query[0] @ key[0].repeat_interleave(group, 0).mT * scaling
    weights = logits.masked_fill(~dense.visible[module.layer_idx], -math.inf).softmax(-1)
    dense.attention.append(weights)
    return (weights @ value[0].repeat_interleave(group, 0)).transpose(0, 1)[None], None


transformers.AttentionInterface.register("dense_oracle", dense_attention)


class Dense:
    """Runs the whole sequence anew for each token. Each position sees what was kept when it was fed."""

    def __init__(self, folder, prompt):
        self.model = transformers.AutoModelForCausalLM.from_pretrained(
            folder, dtype="float32", attn_implementation="dense_oracle"
        )
        config = self.model.config
        self.layers, self.heads = config.num_hidden_layers, config.num_attention_heads
        self.kv_heads = getattr(config, "num_key_value_heads", self.heads)
        self.prompt = list(prompt)
        self.restart()

    def restart(self):
        self.tokens = list(self.prompt)
        self.visible = torch.ones(self.layers, self.heads, len(self.tokens), len(self.tokens), dtype=torch.bool).tril()
        self.kept = [[set(range(len(self.tokens))) for _ in range(self.kv_heads)] for _ in range(self.layers)]
        self.logits = self._run()

    def feed(self, token):
        position = len(self.tokens)
        self.tokens.append(token)
        self.visible = torch.nn.functional.pad(self.visible, (0, 1, 0, 1))
        for layer, heads in enumerate(self.kept):
            for kept in heads:
                kept.add(position)
            for head in range(self.heads):
                self.visible[layer, head, position, sorted(heads[head * len(heads) // self.heads])] = True
        self.logits = self._run()
        return self.logits

    def generate(self, count):
        """The logits behind each greedy token."""
        steps = [self.logits]
        while len(steps) < count:
            steps.append(self.feed(int(self.logits.argmax())))
        return torch.stack(steps)

    def blocks(self):
        return sum(math.ceil(len(kept) / BLOCK) for heads in self.kept for kept in heads)

    @torch.no_grad()
    def _run(self):
        self.attention, self.queries, self.keys, self.values = [], [], [], []
        return self.model(torch.tensor([self.tokens]), use_cache=False, dense=self).logits[0, -1]


def pooled(row, size=7):
    return [max(row[max(j - size // 2, 0) : j + size // 2 + 1]) for j in range(len(row))]


def kvc_scores(attention, kv_heads, window=8, power=2):
    """scores[layer][head][position]. Without a window: all queries i >= j + 10, unpooled."""
    scores = []
    for weights in attention:
        sums = (weights**power)[:, -window:].sum(1) if window else (weights**power).tril(-10).sum(1)
        rows = torch.tensor([pooled(row) for row in sums.tolist()]) if window else sums
        scores.append([dict(enumerate(group.sum(0).tolist())) for group in rows.chunk(kv_heads)])
    return scores


def evict_blocks(kept, scores, cache_size, first_protected):
    groups, held = [], 0
    for layer, heads in enumerate(kept):
        for head, positions in enumerate(heads):
            order = sorted(positions, key=lambda j: (j >= first_protected, scores[layer][head][j], j))
            slots = [None] * (-len(order) % BLOCK) + order
            for start in range(0, len(slots), BLOCK):
                group = [j for j in slots[start : start + BLOCK] if j is not None]
                held += 1
                if max(group) < first_protected:
                    groups.append((scores[layer][head][group[-1]], group[-1], layer, head, group))
    budget = math.ceil(cache_size / BLOCK) * len(kept) * len(kept[0])
    for *_, layer, head, group in sorted(groups)[: max(held - budget, 0)]:
        kept[layer][head] -= set(group)


def baseline_kept(name, attention, kv_heads, cache_size, grouped=False, window=32):
    length, kept = attention[0].shape[-1], []
    for layer, weights in enumerate(attention):
        sums = weights.sum(1) if name == "h2o" else weights[:, -window:].sum(1)
        if grouped:
            sums = torch.stack([group.mean(0) for group in sums.chunk(kv_heads)])
        rows = [row if name == "h2o" else pooled(row) for row in sums[:, :-window].tolist()]
        n = cache_size - window
        if "pyramid" in name and len(attention) > 1:
            low = n // 20
            high = 2 * n - low
            if high >= length - window:
                high = length - window
                low = 2 * n - high
            n = high - layer * ((high - low) // (len(attention) - 1))
        counts = [n] * len(rows)
        if name.startswith("ada"):
            everything = sorted(
                ((score, j, -h) for h, row in enumerate(rows) for j, score in enumerate(row)), reverse=True
            )
            winners = [-h for *_, h in everything[: n * len(rows)]]
            counts = [round(winners.count(h) * 0.5 + int(n * 0.5)) for h in range(len(rows))]
        best = [sorted(range(len(row)), key=lambda j, row=row: (row[j], j), reverse=True) for row in rows]
        kept.append(
            [{*order[:count], *range(length - window, length)} for order, count in zip(best, counts, strict=True)]
        )
    return kept


KVC_VARIANTS = {"kvc-w8-l2": (8, 2), "kvc-w32-l2": (32, 2), "kvc-w32-l1": (32, 1), "kvc-full-l2": (None, 2)}


def compress(dense, name, cache_size, grouped=False):
    """Evicts from `dense` as the named method does after a prefill. Returns KV-Compress's scores."""
    if name not in KVC_VARIANTS:
        dense.kept = baseline_kept(name, dense.attention, dense.kv_heads, cache_size, grouped)
        return None
    window, power = KVC_VARIANTS[name]
    scores = kvc_scores(dense.attention, dense.kv_heads, window, power)
    evict_blocks(dense.kept, scores, cache_size, len(dense.tokens) - (window or 32))
    return scores


def continual(dense, cache_size, count, compress_after):
    """kvc-w8-l2, compressed again after each decoding step (from 1) in `compress_after`. Returns the logits."""
    scores, steps = compress(dense, "kvc-w8-l2", cache_size), [dense.logits]
    for step in range(1, count):
        steps.append(dense.feed(int(dense.logits.argmax())))
        for layer, weights in enumerate(dense.attention):
            for head, group in enumerate(weights[:, -1].square().chunk(dense.kv_heads)):
                gains = group.sum(0).tolist()
                for j in dense.kept[layer][head]:
                    scores[layer][head][j] = scores[layer][head].get(j, 0.0) + gains[j]
        if step in compress_after:
            evict_blocks(dense.kept, scores, cache_size, len(dense.tokens) - 8)
    return torch.stack(steps)
