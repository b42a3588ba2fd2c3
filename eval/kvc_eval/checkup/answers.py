"""The sections that compare answers: with CUDA graphs and without, and ours with transformers'."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from kvc import LLM, KVCompress, Method, TokenScore, choose_kernels, common_length, start_up_choices
from kvc_eval.checkup.findings import Finding, Subject, Verdict
from kvc_eval.checkup.models import Trial
from kvc_eval.checkup.rounding import Answer, Yardstick, is_quantised, judged

PROMPT_TOKENS, NEW_TOKENS = 300, 24  # the answer fills one block and begins another
_COMPARED, _LOOKED_UP = 5, 100  # the likeliest tokens of each step: of an answer, and of the one that it is held to


def check_graphs(subject: Subject) -> Iterator[Finding]:
    trial = Trial(subject)
    if reason := _why_no_graphs(trial):
        yield Finding(f"A run does without CUDA graphs here: {reason}.", Verdict.NOT_APPLICABLE)
        return
    prompt = _prompt(trial)
    cells = {  # three, so that the batch is padded
        "The full cache": None,
        "A budget of 32": KVCompress(cache_size=32),
        "Quantised entries": KVCompress(cache_size=32, key_bits=8, value_bits=4),
    }
    with _engine(trial) as llm:
        replayed = _answers(llm, prompt, list(cells.values()), _COMPARED)
        replays, steps = llm.graph_replays, llm.counters.steps
    yield from trial.notices()
    yield Finding.judged(f"{replays} of {steps} decoding steps were replays of a captured graph.", 0 < replays == steps)
    if not replays:
        return
    with _engine(trial, eager=True) as llm:
        eager = _answers(llm, prompt, list(cells.values()), _LOOKED_UP)
    # A padded batch may take another matrix kernel, which rounds in another way.
    yardstick = Yardstick.of(trial, prompt, [eager[0]], _COMPARED)
    yield Finding(f"Replayed against eager steps, up to any token that differs. {yardstick.explanation}")
    for name, found, expected in zip(cells, replayed, eager, strict=True):
        alike = common_length(*([score.token_id for score in answer] for answer in (found, expected))) + 1
        log_probs = _as_table(expected[:alike], trial.checkpoint.shape.vocab_size)
        yield judged(name, found[:alike], log_probs, yardstick.allowed)


def check_tokens(subject: Subject) -> Iterator[Finding]:
    trial = Trial(subject)
    prompt = _prompt(trial)
    cells = {"The full cache": None, "A budget that evicts nothing": KVCompress(cache_size=PROMPT_TOKENS + NEW_TOKENS)}
    with _engine(trial) as llm:
        answers = _answers(llm, prompt, list(cells.values()), _COMPARED)
    yield from trial.notices()
    if is_quantised(trial):
        yield Finding("transformers computes a quantised checkpoint in another way.", Verdict.NOT_APPLICABLE)
        return
    yardstick = Yardstick.of(trial, prompt, answers, _COMPARED)
    yield Finding(
        f"Greedy answers to {len(prompt)} random tokens on {trial.device}, against transformers in float32 on the same "
        f"weights.\n{yardstick.explanation}"
    )
    for name, answer, log_probs in zip(cells, answers, yardstick.log_probs, strict=True):
        yield judged(name, answer, log_probs, yardstick.allowed)


def _why_no_graphs(trial: Trial) -> str | None:
    if trial.device.type != "cuda":
        return "no card is in use"
    shape, chosen = trial.checkpoint.shape, (trial.dtype, trial.device, trial.subject.backend)
    if start_up_choices(trial.checkpoint, *chosen)["CUDA graphs"] == "yes":
        return None
    if not shape.fused:
        return "this model runs on transformers' own layers"
    _, reason = choose_kernels(trial.subject.backend, trial.device, trial.dtype, shape.head_dim)
    return f"they need the Triton kernels, and the back end is torch ({reason})"


def _prompt(trial: Trial) -> list[int]:
    return trial.prompt(min(PROMPT_TOKENS, trial.checkpoint.shape.context - NEW_TOKENS))


def _engine(trial: Trial, eager: bool = False) -> LLM:
    return trial.engine(cache_tokens=8 * (PROMPT_TOKENS + NEW_TOKENS), max_sequences=4, eager=eager)


def _answers(llm: LLM, prompt: list[int], methods: Sequence[Method | None], top: int) -> list[Answer]:
    """From one prefill, and in one batch."""
    with llm.prefill(prompt, methods) as whole:
        contexts = [whole.compress(method) for method in methods]
    top = min(top, llm.shape.vocab_size)
    started = [context.start_generate(NEW_TOKENS, ignore_eos=True, top=top) for context in contexts]
    for pending in started:
        pending.wait()
    return [list(pending.scores) for pending in started]


def _as_table(answer: Sequence[TokenScore], vocab_size: int) -> Tensor:
    """[steps, vocabulary]: log-probabilities, and minus infinity for a token that is not among the likeliest."""
    table = torch.full((len(answer), vocab_size), -torch.inf)
    for row, score in zip(table, answer, strict=True):
        tokens, values = zip(*score.top, strict=True)
        row[list(tokens)] = torch.tensor(values)
    return table
