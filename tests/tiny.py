"""Small random models with sharp attention, and a tokenizer of bytes."""

import copy
import io
import random

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

import kvc
import kvc_baselines as baselines

VOCAB = 259
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500000.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
MIXED = {"sliding_window": 20, "layer_types": ["sliding_attention", "full_attention", "sliding_attention"]}
UNTIED = {"tie_word_embeddings": False}  # a tied random model only repeats its last token
OWN_SETTINGS = {
    "llama": {"rope_parameters": LLAMA3_ROPE},
    "mistral": {"sliding_window": None},
    "gemma2": MIXED
    | UNTIED
    | {"query_pre_attn_scalar": 9, "attn_logit_softcapping": 2.0, "final_logit_softcapping": 3.0},
    "gemma3_text": MIXED | UNTIED | {"query_pre_attn_scalar": 9},
    "gpt_oss": MIXED | {"num_local_experts": 4, "num_experts_per_tok": 2},
    "phi3": {"pad_token_id": 258},
    "mixtral": {"num_local_experts": 4},
    "qwen3_moe": {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 24},
    "granite": {"attention_multiplier": 0.3, "logits_scaling": 2.0, "residual_multiplier": 0.7},
}
METHODS = {
    "h2o": baselines.H2O,
    "snapkv": baselines.SnapKV,
    "pyramidkv": baselines.PyramidKV,
    "ada-snapkv": baselines.AdaSnapKV,
    "ada-pyramidkv": baselines.AdaPyramidKV,
    "kvc-w8-l2": kvc.KVCompress,
    "kvc-w32-l2": lambda **budget: kvc.KVCompress(window=32, **budget),
    "kvc-w32-l1": lambda **budget: kvc.KVCompress(window=32, power=1, **budget),
    "kvc-full-l2": lambda **budget: kvc.KVCompress(
        window=None, pooling=1, excluded_window=10, protected_window=32, **budget
    ),
}
TODAYS = [
    getattr(baselines, n) for n in ("KVzip", "ExpectedAttention", "CriticalKV", "DefensiveKV", "KeyDiff", "TOVA", "RKV")
]


def config(family="llama", **sizes):
    if family == "gpt2":
        settings = {"n_embd": 48, "n_layer": 2, "n_head": 3, "n_positions": 1024}
    else:
        settings = {
            "hidden_size": 48,
            "intermediate_size": 80,
            "num_hidden_layers": 3,
            "num_attention_heads": 8,
            "num_key_value_heads": 2,
            "head_dim": 16,
            "max_position_embeddings": 1024,
        }
    settings |= {"vocab_size": VOCAB, "initializer_range": 0.2, "bos_token_id": 256, "eos_token_id": 257}
    if family == "gemma3":
        vision = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
        text, image = config("gemma3_text", **sizes).to_dict(), {"image_size": 28, "patch_size": 14}
        return transformers.Gemma3Config(
            text_config=text, vision_config=vision | image, mm_tokens_per_image=4, **UNTIED
        )
    settings |= copy.deepcopy(OWN_SETTINGS.get(family, {}))
    return transformers.AutoConfig.for_model(family, **settings | sizes)


def model(family="llama", **sizes):
    torch.manual_seed(0)
    built = transformers.AutoModelForCausalLM.from_config(config(family, **sizes)).eval()
    for parameter in built.parameters():
        if parameter.ndim == 1:  # norms and biases start as ones and zeros, which would hide a mix-up
            parameter.data += 0.1 * torch.randn_like(parameter)
    return built


def tokenizer():
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({character: index for index, character in enumerate(alphabet)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    core.add_special_tokens(["<s>", "</s>", "<turn>"])
    core.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 256)])
    template = "<s>user: {{ messages[0]['content'] }}<turn>model:"
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token="<s>", eos_token="</s>", chat_template=template
    )


def sentencepiece_tokenizer():
    """A tokenizer in the manner of Mistral's, and the SentencePiece model that it was made from."""
    import sentencepiece

    written, words = io.BytesIO(), ["river", "stone", "return", "self", "so", "the", "(x)", "=", " ", "  "]
    lines = (" ".join(random.Random(seed).choices(words, k=9)) for seed in range(300))
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=lines, model_writer=written, model_type="bpe", vocab_size=310, byte_fallback=True,
        remove_extra_whitespaces=False, allow_whitespace_only_pieces=True, normalization_rule_name="identity",
        minloglevel=2,
    )  # fmt: skip
    slow = sentencepiece.SentencePieceProcessor(model_proto=written.getvalue())
    vocab = {slow.id_to_piece(index): index for index in range(len(slow))}
    merges = [(p[:n], p[n:]) for p in vocab for n in range(1, len(p)) if p[:n] in vocab and p[n:] in vocab]
    return transformers.LlamaTokenizer(vocab=vocab, merges=merges), slow


def save(folder, family="llama", **sizes):
    model(family, **sizes).save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return folder


def prompt(length, seed=0):
    return random.Random(seed).choices(range(256), k=length)


def engine(folder, **settings):
    return kvc.LLM(folder, "float32", "cpu", **{"say": lambda *_: None} | settings)


def answers(llm, requests):
    """Each request's outputs, in the order of its cells."""
    results = list(llm.stream(requests))
    for result in results:
        if isinstance(result, kvc.Failure):
            raise result.error
    return [
        sorted((r for r in results if r.request is request), key=lambda r: (r.cell, r.sample)) for request in requests
    ]


def answering(llm, requests, later=()):
    """A stream that a test advances itself, and to which it may add the `later` requests."""
    llm.counters = kvc.Counters()
    llm.prepare([*requests, *later])
    from kvc.rows.answering import Answering  # a release, which has none, imports this file too

    run = Answering(llm._scheduler, llm._chat)
    run.add(requests)
    return run


def drop(llm, context):
    """As pressure would."""
    llm._scheduler.later(lambda: llm._scheduler.ledger.drop(context._snapshot))


def assert_each_block_has_one_owner(llm):
    """And that a borrowed block is where its lender has it."""

    def heads(cache):
        table, spans = cache.table.tolist(), zip(cache.starts.tolist(), cache.lengths.tolist(), strict=True)
        return [table[start : start - (-length // 16)] for start, length in spans]

    llm._scheduler.settle()
    ledger, blocks = llm._scheduler.ledger, llm.pool.free_blocks().tolist()
    caches = list(
        {c for holder in (*ledger.live, *ledger.started) if holder.resident for c in holder.resident.all_caches}
    )
    for cache in caches:
        if cache.lender and cache.lender not in caches:
            caches.append(cache.lender)
        assert sum(map(len, heads(cache))) == cache.blocks
        lent = heads(cache.lender) if cache.lender else [[]] * len(cache.lengths)
        for own, theirs, count in zip(heads(cache), lent, cache.borrowed, strict=True):
            assert set(own[:count]) <= set(theirs)
            blocks += own[count:]
    assert sorted(blocks) == list(range(llm.pool.size))


def answer_with_logits(llm, request):
    """One cell's output, and the logits behind each of its tokens."""
    seen, head = [], llm.runner.logits
    llm.runner.logits = lambda hidden: seen.append(head(hidden)) or seen[-1]
    try:
        llm.prepare([request]).keys.fill_(torch.nan)  # an empty slot must never be read
        llm.pool.values.fill_(torch.nan)
        [[output]] = answers(llm, [request])
    finally:
        del llm.runner.logits
    return output, torch.cat(seen)[-len(output.token_ids) :].float().cpu()
