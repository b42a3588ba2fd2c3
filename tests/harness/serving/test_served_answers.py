"""What a server answers, against `LLM` alone, in float32."""

import json
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import torch
import transformers

import kvc
import kvc_baselines

import servers
import tiny
from servers import CHAT

SNAP = kvc_baselines.SnapKV(cache_size=48, layout="grouped")
CELLS = "methods=[snapkv,full,kvc-w8-l2,'kvc-w8-l2(compress_every=8,key_bits=8)',kivi,quest]"
GROUPED = "method.snapkv.layout=grouped"
DOCUMENT = "The river runs north of the copper field. " * 3


@pytest.fixture(scope="module")
def config(tiny_model):
    return servers.config_of(
        f"model.path={tiny_model()}", CELLS, "cache_sizes=[48,2000]", "engine.cache_tokens=512", "served_name=tiny",
        "max_contexts=3", GROUPED,
    )  # fmt: skip


@pytest.fixture(scope="module")
def server(config):
    with servers.in_thread(config) as client:
        yield client


@pytest.fixture(scope="module")
def alone(tiny_model):
    with tiny.engine(tiny_model()) as llm:
        yield llm


def answer_of(llm, method, token_ids, count, **options):
    request = kvc.Request(token_ids, [method], count, llm.checkpoint.end_token_ids, **options)
    return tiny.answers(llm, [request])[0]


def text_of(reply):
    return reply["choices"][0]["text"]


def cached(reply):
    return reply["usage"]["prompt_tokens_details"]["cached_tokens"]


def test_32_requests_at_once_under_mixed_cells_give_the_text_of_llm_alone(server, config, alone):
    """They need several times the pool. Every other one streams, and every third keeps a context."""
    cells = list(servers.served_cells(config).values())
    asked = [(cells[i % len(cells)], tiny.prompt(70 + 3 * i, i), 60 if i % 3 == 0 else None) for i in range(32)]

    def ask(place):
        cell, prompt, end = asked[place]
        body = {"prompt": prompt, "cell": cell.name, "max_tokens": 10, "context_tokens": end}
        return "".join(map(text_of, server.stream(**body))) if place % 2 else text_of(server.complete(**body))

    with ThreadPoolExecutor(32) as threads:
        texts = list(threads.map(ask, range(32)))
    stops = alone.checkpoint.end_token_ids
    requests = [
        kvc.Request(prompt[:end], [cell.method], 10, stops, question_ids=prompt[end:] if end else ())
        for cell, prompt, end in asked
    ]
    assert texts == [output.text for [output] in tiny.answers(alone, requests)]
    assert server.llm.counters.max_batch > 1


def test_the_first_cell_as_typed_is_the_default(server, alone):
    prompt, [model] = tiny.prompt(150), json.loads(server.call("/v1/models")[1])["data"]
    reply, saved = server.complete(prompt=prompt, max_tokens=8), server.metric("kvc_saved_bytes_total")
    [snap], [full] = answer_of(alone, SNAP, prompt, 8), answer_of(alone, None, prompt, 8)
    assert reply["cell"] == "snapkv@48" and text_of(reply) == snap.text != full.text
    assert model["cells"][:3] == ["snapkv@48", "snapkv@2000", "full"]
    server.complete(prompt=prompt, max_tokens=8)
    assert server.metric("kvc_saved_bytes_total") - saved == full.kv_bytes - snap.kv_bytes


def test_a_sampled_answer_is_the_same_whether_its_context_was_kept_or_dropped(server, alone):
    document, question = tiny.prompt(120, 77), tiny.prompt(9, 78)
    body = {"prompt": document + question, "context_tokens": 120, "temperature": 0.9, "seed": 5, "n": 2, "top_k": 50}
    first, kept = server.complete(**body), server.complete(**body)
    other = server.complete(**body | {"prompt": document + question[:4]})
    salted = server.complete(**body, cache_salt="mine")
    server.complete(prompt=tiny.prompt(500), cell="full", max_tokens=2)  # needs the whole pool
    assert server.metric("kvc_kept_contexts") == 0
    dropped = server.complete(**body)
    assert list(map(cached, (first, kept, other, salted, dropped))) == [0, 120, 120, 0, 0]
    sampling = kvc.Sampling(0.9, top_k=50, seed=5)
    outputs = answer_of(alone, SNAP, document, 16, question_ids=question, sampling=sampling, samples=2)
    for reply in (first, kept, dropped):
        assert [choice["text"] for choice in reply["choices"]] == [output.text for output in outputs]
    unseeded = [text_of(server.complete(**body | {"seed": None})) for _ in range(2)]
    assert unseeded[0] != unseeded[1]


def test_the_least_recently_used_context_goes_past_max_contexts(server):
    def ask(seed):
        return cached(server.complete(prompt=tiny.prompt(20, seed), context_tokens=20, max_tokens=1))

    assert [ask(seed) for seed in (1, 2, 3, 1, 4, 1, 2)] == [0, 0, 0, 20, 0, 20, 0]
    assert server.metric("kvc_kept_contexts") == 3


def test_the_echo_of_the_full_cache_has_the_log_probabilities_of_transformers(server, tiny_model):
    prompts = [tiny.prompt(300, 1), tiny.prompt(1, 2)]
    reply = server.complete(prompt=prompts, cell="full", echo=True, logprobs=1, max_tokens=1)
    model = transformers.AutoModelForCausalLM.from_pretrained(tiny_model())
    for prompt, choice in zip(prompts, reply["choices"], strict=True):
        expected, found = model(torch.tensor([prompt])).logits[0].detach().log_softmax(-1), choice["logprobs"]
        own = [*expected[range(len(prompt) - 1), prompt[1:]].tolist(), expected[-1].max().item()]
        assert found["token_logprobs"][0] is found["top_logprobs"][0] is None
        assert found["token_logprobs"][1:] == pytest.approx(own, abs=1e-3)
        best = [max(top.values()) for top in found["top_logprobs"][1:]]
        assert best == pytest.approx(expected.amax(-1).tolist(), abs=1e-3) and best[-1] == found["token_logprobs"][-1]


def test_the_echo_of_a_method_scores_only_what_follows_the_context(server, alone):
    prompt = tiny.prompt(130, 3)
    body = {"prompt": prompt, "echo": True, "logprobs": 0, "max_tokens": 0}
    found = server.complete(**body, context_tokens=120)["choices"][0]["logprobs"]
    with alone.prefill(prompt[:120], [SNAP]) as whole:
        full, small = whole.log_probs(prompt[120:]).tolist(), whole.compress(SNAP).log_probs(prompt[120:]).tolist()
    assert found["token_logprobs"][:120] == [None] * 120
    assert found["token_logprobs"][120:] == pytest.approx(small, abs=1e-4)
    differs = [abs(a - b) > 1e-4 for a, b in zip(full, small, strict=True)]
    assert found["first_compressed"] == 120 + differs.index(True)
    for end in (None, 129):
        status, message = server.refusal(body | {"context_tokens": end})
        assert status == 400 and "would all be the full cache's" in message


def test_a_stream_adds_up_to_the_whole_reply(server):
    body = {"prompt": ["é <turn>river", "漢"], "cell": "full", "echo": True, "logprobs": 2, "n": 2, "seed": 1}
    body |= {"temperature": 1, "ignore_eos": True}
    whole, (*events, last) = server.complete(**body), server.stream(**body, stream_options={"include_usage": True})
    assert last["choices"] == [] and last["usage"] == whole["usage"] and len(events) == 4 * 17
    assert whole["usage"]["completion_tokens"] == 4 * 16
    for choice in whole["choices"]:
        parts = [part for event in events for part in event["choices"] if part["index"] == choice["index"]]
        assert parts[0]["text"] == body["prompt"][choice["index"] // 2]
        assert "".join(part["text"] for part in parts) == choice["text"]
        assert [part["finish_reason"] for part in parts] == [None] * 16 + ["length"]
        for name in ("tokens", "text_offset"):
            assert [item for part in parts for item in part["logprobs"][name]] == choice["logprobs"][name]
    first = whole["choices"][0]
    assert first["text"][first["logprobs"]["text_offset"][first["logprobs"]["tokens"].index("r")] :].startswith("river")


def test_stop_strings_and_stop_tokens_end_an_answer(server, alone):
    prompt = tiny.prompt(60, 4)
    [output] = answer_of(alone, SNAP, prompt, 40)
    stop = output.text[10:13]
    count = next(n for n in range(41) if stop in alone.checkpoint.decode([*output.token_ids[:n]]) and n > 9)
    reply = server.complete(prompt=prompt, max_tokens=40, stop=[stop, "</s>"])
    assert text_of(reply) == output.text[: output.text.index(stop)] and reply["choices"][0]["finish_reason"] == "stop"
    assert reply["usage"]["completion_tokens"] in (count, count + 1)  # a broken character is known a token later
    reply = server.complete(prompt=prompt, max_tokens=40, stop_token_ids=output.token_ids[3:4])
    assert reply["usage"]["completion_tokens"] == output.token_ids.index(output.token_ids[3]) + 1
    assert reply["choices"][0]["finish_reason"] == "stop"


def test_a_marked_part_ends_the_context_of_a_chat(server, alone):
    def ask(question):
        marked = {"type": "text", "text": DOCUMENT, "cache_control": {"type": "ephemeral"}}
        messages = [{"role": "user", "content": [marked, {"type": "text", "text": question}]}]
        return server.complete(CHAT, messages=messages, max_tokens=8)

    head, tail = alone.tokenizer([f"<s>user: {DOCUMENT}", "Where?<turn>model:"], add_special_tokens=False).input_ids
    first, second = ask("What?"), ask("Where?")
    [output] = answer_of(alone, SNAP, head, 8, question_ids=tail)
    assert (cached(first), cached(second)) == (0, len(head))
    assert second["choices"][0]["message"] == {"role": "assistant", "content": output.text}


def test_a_last_message_of_the_assistant_is_continued(server):
    messages = [{"role": "user", "content": "Which?"}, {"role": "assistant", "content": " The"}]
    chat = server.complete(CHAT, messages=messages, max_tokens=6)
    assert chat["choices"][0]["message"]["content"] == text_of(
        server.complete(prompt="user: Which?<turn>model: The", max_tokens=6)
    )


def test_a_chat_without_a_limit_gets_what_the_pool_holds(server):
    messages = [{"role": "user", "content": "x" * 490}]
    usage = server.complete(CHAT, messages=messages, cell="full", ignore_eos=True)["usage"]
    assert usage["total_tokens"] == 512 + 1  # the last token is never fed


@pytest.mark.filterwarnings("ignore:deprecated")  # the route of completions
def test_the_openai_client(server, alone):
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key="none", max_retries=0) as client:
        assert [model.id for model in client.models.list()] == ["tiny"] == [client.models.retrieve("tiny").id]
        messages, settings = [{"role": "user", "content": DOCUMENT}], {"model": "tiny", "temperature": 0}
        [chat], [plain] = alone.generate([messages], SNAP, 8), alone.generate([DOCUMENT], None, 8)
        reply = client.chat.completions.create(
            messages=messages, max_completion_tokens=8, logprobs=True, top_logprobs=2, **settings
        )
        type(reply).model_validate(reply.to_dict())
        scores = reply.choices[0].logprobs.content
        assert reply.choices[0].message.content == chat.text and reply.usage.completion_tokens == len(chat.token_ids)
        assert bytes(byte for score in scores for byte in score.bytes).decode(errors="replace") == chat.text
        assert all(score.logprob == score.top_logprobs[0].logprob > score.top_logprobs[1].logprob for score in scores)
        chunks = list(client.chat.completions.create(messages=messages, max_tokens=8, stream=True, **settings))
        assert "".join(chunk.choices[0].delta.content for chunk in chunks) == chat.text
        assert [chunk.choices[0].delta.role for chunk in chunks[:2]] == ["assistant", None]
        reply = client.completions.create(prompt=DOCUMENT, max_tokens=8, extra_body={"cell": "full"}, **settings)
        assert reply.choices[0].text == plain.text
        with pytest.raises(openai.BadRequestError, match="presence_penalty"):
            client.completions.create(prompt="a", presence_penalty=1, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gemma3_text", "gpt2"])
def test_sliding_layers_and_a_model_without_a_chat_template(family, tmp_path):
    folder = tiny.save(tmp_path, family)
    (folder / "chat_template.jinja").unlink()
    config = servers.config_of(f"model.path={folder}", "methods=[snapkv]", GROUPED, "cache_sizes=[48]")
    with servers.in_thread(config) as server, tiny.engine(folder) as llm:
        ids, messages = llm.tokenizer(DOCUMENT).input_ids, [{"role": "user", "content": DOCUMENT}]
        [output] = answer_of(llm, SNAP, ids[:100], 30, question_ids=ids[100:])
        for _ in range(2):
            reply = server.complete(CHAT, messages=messages, context_tokens=100, max_tokens=30)
            assert reply["choices"][0]["message"]["content"] == output.text
        status, message = server.refusal({"messages": messages * 2}, CHAT)
        assert status == 400 and "no chat template" in message


def test_a_method_drafts_as_it_does_for_a_request(tiny_model, alone):
    """Its drafts are cut to the answer's length, and end where the answer would."""
    config = servers.config_of(f"model.path={tiny_model()}", "methods=[kvc-lookahead]", "cache_sizes=[48]")
    method, prompt = kvc.KVCLookahead(cache_size=48), tiny.prompt(150, 1)
    with servers.in_thread(config) as server:
        for count, stops in ((6, []), (20, answer_of(alone, None, prompt, 3)[0].token_ids[2:])):
            [[output]] = tiny.answers(alone, [kvc.Request(prompt, [method], count, stops)])
            body = {"max_tokens": count, "ignore_eos": True, "stop_token_ids": stops}
            assert text_of(server.complete(prompt=prompt, **body)) == output.text


def test_a_context_that_is_dropped_while_its_request_waits_does_not_count_as_cached(server):
    documents, question = [tiny.prompt(240, seed) for seed in (31, 32)], tiny.prompt(200, 33)
    body = {"cell": "full", "context_tokens": 240, "max_tokens": 1}
    server.complete(prompt=documents, **body)
    assert cached(server.complete(prompt=documents, **body)) == 480
    before = server.llm.counters.prefills
    reply = server.complete(prompt=[document + question for document in documents], **body)
    assert (server.llm.counters.prefills - before, cached(reply)) == (1, 240)
