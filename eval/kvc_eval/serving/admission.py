"""From a request's body to an order. All that can be refused is refused here, before the engine does any work."""

import secrets

from kvc import Checkpoint, KVCError, Request, Sampling, check_requests, largest_that_fits, unknown
from kvc_eval.config import ServeConfig
from kvc_eval.serving.bodies import Body, ChatBody, CompletionBody, read_body
from kvc_eval.serving.cells import Cell
from kvc_eval.serving.orders import Order, Prompt
from kvc_eval.serving.prompts import Tokenised, Tokeniser, listed_prompts
from kvc_eval.serving.refusal import Refusal

CHAT_TOKENS = 2048  # of a chat's answer that names no limit; one that was preempted reserves all of its room
MOST_REPLY_ENTRIES = 1_000_000  # tokens of a reply that has log-probabilities or an echo, each alternative counted


class Admission:
    def __init__(
        self, config: ServeConfig, checkpoint: Checkpoint, cells: dict[str, Cell], pool_tokens: int | None
    ) -> None:
        """`pool_tokens` is None for a pool that grows."""
        self.name, self.cells = config.served_name or config.model.path or str(config.model.hub_id), cells
        self._config, self._checkpoint, self._pool_tokens = config, checkpoint, pool_tokens
        shape, tokenizer = checkpoint.shape, checkpoint.tokenizer
        most = min(config.max_prompt_tokens or shape.max_positions, shape.max_positions)
        self._tokeniser = Tokeniser(tokenizer, shape.vocab_size, most, config.chat)
        added = tokenizer.added_tokens_decoder.items()
        self._special_ids = {token.content: i for i, token in added if token.special and i < shape.vocab_size}

    def completion(self, raw: bytes) -> Order:
        body = read_body(raw, CompletionBody)
        cell, given = self._cell(body), listed_prompts(body.prompt)
        self._require_few(len(given), body)
        if not (body.max_tokens or body.echo):
            raise Refusal("max_tokens must be at least 1, unless echo is set.", "max_tokens")
        prompts = [self._prompt(self._tokeniser.prompt(prompt, body), cell, body.max_tokens) for prompt in given]
        if body.echo and body.logprobs is not None and cell.method:
            for prompt in prompts:
                _require_compressed_scores(prompt, cell)
        return self._order(body, cell, prompts, body.logprobs, body.echo)

    def chat(self, raw: bytes) -> Order:
        body = read_body(raw, ChatBody)
        cell = self._cell(body)
        self._require_few(1, body)
        if body.top_logprobs and not body.logprobs:
            raise Refusal("top_logprobs needs logprobs to be true.", "top_logprobs")
        prompt = self._prompt(self._tokeniser.messages(body), cell, body.max_completion_tokens or body.max_tokens)
        return self._order(body, cell, [prompt], body.top_logprobs if body.logprobs else None, False)

    def require_model(self, name: str | None) -> None:
        if name not in (None, self.name):
            raise Refusal(f"This server has only the model {self.name!r}.", "model", 404, "model_not_found")

    def _cell(self, body: Body) -> Cell:
        self.require_model(body.model)
        if body.cell is None:
            return next(iter(self.cells.values()))
        if body.cell not in self.cells:
            raise Refusal(unknown("cell", body.cell[:100], self.cells), "cell")
        return self.cells[body.cell]

    def _require_few(self, prompts: int, body: Body) -> None:
        if prompts * body.n > (most := min(self._config.max_choices, self._config.max_queue)):
            raise Refusal(f"n times the prompts is {prompts * body.n:,}, and may be {most:,}. Split the request.", "n")

    def _prompt(self, tokenised: Tokenised, cell: Cell, max_tokens: int | None) -> Prompt:
        token_ids, context_tokens, added_tokens = tokenised
        if not token_ids:
            raise Refusal("A prompt is empty. Give it at least one token.", "prompt")
        if context_tokens is not None and not 1 <= context_tokens <= len(token_ids):
            message = f"The context must end within the prompt's {len(token_ids):,} tokens, not at {context_tokens:,}."
            raise Refusal(message, "context_tokens")
        if max_tokens is None:
            max_tokens = largest_that_fits(1, CHAT_TOKENS, lambda n: not self._obstacle(tokenised, cell, n), 1) or 1
        if obstacle := self._obstacle(tokenised, cell, max_tokens):
            remedy = "Shorten the prompt, or lower max_tokens."
            raise Refusal(f"{obstacle}. {remedy}", "max_tokens", code="context_length_exceeded")
        return Prompt(token_ids, max_tokens, context_tokens, added_tokens)

    def _obstacle(self, tokenised: Tokenised, cell: Cell, max_tokens: int) -> str | None:
        shape, token_ids = self._checkpoint.shape, tokenised.token_ids
        most = shape.context if cell.method else shape.max_positions  # only the full cache passes a sliding window
        if len(token_ids) + max_tokens > most:
            asked = f"A prompt of {len(token_ids):,} tokens and {max_tokens:,} new ones"
            return f"{asked} pass the {most:,} positions that the model allows under {cell.name}"
        end = tokenised.context_tokens or len(token_ids)
        request = Request(token_ids[:end], [cell.method], max(max_tokens, 1), question_ids=token_ids[end:])
        if len(token_ids) < most:  # else it is only scored, and asks for no new token
            try:
                check_requests([request], shape, self._pool_tokens, preempt=False)
            except KVCError as error:
                return str(error).partition(". ")[0]  # the remedy that follows is in a run's keys
        return None

    def _order(self, body: Body, cell: Cell, prompts: list[Prompt], top: int | None, echo: bool) -> Order:
        tokens = sum(prompt.max_tokens + (len(prompt.token_ids) if echo else 0) for prompt in prompts)
        if (echo or top is not None) and (entries := tokens * body.n * (1 + (top or 0))) > MOST_REPLY_ENTRIES:
            raise Refusal(
                f"The reply could hold {entries:,} tokens and alternatives, and may hold {MOST_REPLY_ENTRIES:,}. "
                "Split the request, or ask for fewer.",
                "logprobs",
            )
        self._tokeniser.require_known(body.stop_token_ids, "stop_token_ids")
        stop_ids = {*body.stop_token_ids, *(self._special_ids[stop] for stop in body.stop if stop in self._special_ids)}
        stop_ids.update(() if body.ignore_eos else self._checkpoint.end_token_ids)
        # Unseeded requests differ by their samples' numbers, since the engine draws for equal settings in one batch.
        first = secrets.randbits(62) if body.seed is None else 0
        temperature = body.temperature if body.do_sample else 0.0
        return Order(
            cell=cell,
            prompts=prompts,
            samples=range(first, first + body.n),
            sampling=Sampling(temperature, body.top_p, max(body.top_k, 0), (body.seed or 0) % (1 << 64)),
            stops=[stop for stop in body.stop if stop],
            stop_token_ids=frozenset(stop_ids),
            top=top,
            echo=echo,
            salt=body.cache_salt,
            stream=body.stream,
            streams_usage=bool(body.stream_options.include_usage),
        )


def _require_compressed_scores(prompt: Prompt, cell: Cell) -> None:
    """The first token after a context is predicted by its prefill, so a method shows only from the second on."""
    if prompt.context_tokens is None or prompt.context_tokens > len(prompt.token_ids) - 2:
        raise Refusal(
            f"These log-probabilities of the prompt would all be the full cache's, and none {cell.name}'s. Send "
            "context_tokens that leave at least two tokens to score, or the cell full. `kvc lm-eval` scores lm-eval's "
            "likelihoods under a method.",
            "context_tokens",
        )
