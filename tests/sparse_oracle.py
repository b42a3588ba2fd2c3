"""Quest, stated densely on transformers' own layers. It shares no code with the engine."""

import torch

from cached_oracle import Cached


class DenseQuest(Cached):
    """`pages_read` counts, for each step, the pages that the full layers' heads read."""

    def __init__(self, folder, prompt, budget, dense_layers):
        self.pages, self.dense_layers, self.pages_read = -(-budget // 16), dense_layers, []
        super().__init__(folder, prompt)

    def feed(self, *tokens):
        self.pages_read.append(0)
        return super().feed(*tokens)

    def attend(self, module, query, key, value, mask, **options):
        layer = module.layer_idx
        if not self.length or layer not in self.full:
            return super().attend(module, query, key, value, mask, **options)
        kept, read = self.kept[layer], torch.zeros_like(self.kept[layer])
        for head, queries in enumerate(query[0, :, 0].unflatten(0, (len(kept), -1))):
            positions = kept[head].nonzero()[:, 0]
            whole = len(positions) // 16 * 16
            pages = positions[:whole].view(-1, 16)
            if layer >= self.dense_layers:
                keys = self.keys[layer][head, pages].double()
                products = queries[:, None, None].double() * keys  # [group, pages, 16, channels]
                pages = pages[products.amax(2).sum((0, 2)).argsort(descending=True)[: self.pages - 1]]
            read[head, pages.flatten()] = read[head, positions[whole:]] = True
            self.pages_read[-1] += len(pages) + 1
        self.kept[layer] = read
        result = super().attend(module, query, key, value, mask, **options)
        self.kept[layer][:, :-1] = kept
        return result
