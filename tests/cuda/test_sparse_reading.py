"""Quest on the Triton kernels, beside a cell that reads everything."""

import torch
from sparse_oracle import DenseQuest
from test_device_discipline import strict_devices
from test_graphs import engine, recordings  # noqa: F401

import kvc
import kvc_baselines as baselines

import tiny

QUEST = baselines.Quest(cache_size=32, dense_layers=1)


def test_quest_equals_a_dense_statement_and_only_its_skipping_steps_are_eager(triton_model, recordings):  # noqa: F811
    said, prompt, quest = [], tiny.prompt(45), baselines.Quest(cache_size=48, dense_layers=0)
    llm = engine(triton_model, said, max_sequences=1)
    _, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [quest], 6))
    torch.testing.assert_close(logits, DenseQuest(triton_model, prompt, 48, 0).generate(6), atol=2e-4, rtol=0)
    assert llm._scheduler.stepper.replays == 2, "position 47 fills a block, and the later ones skip"
    assert len(set(said)) == 1 and "read only some blocks" in said[0]


def test_a_question_in_a_mixed_batch_reads_as_on_the_torch_back_end(triton_model):
    cells = [None, QUEST, kvc.KVCompress(cache_size=16, key_bits=8)]
    request, found = kvc.Request(tiny.prompt(78), cells, 2, question_ids=[1, 2, 3], fidelity=True), []
    for backend in ("triton", "torch"):
        llm = engine(triton_model, [], backend=backend, eager=True)
        with strict_devices():
            found.append(tiny.answers(llm, [request])[0][1])
    ours, expected = found
    assert (ours.token_ids, ours.read_bytes) == (expected.token_ids, expected.read_bytes) and ours.kl > 1e-3
    torch.testing.assert_close(ours.step_kl, expected.step_kl, atol=1e-4, rtol=0)
