"""What /metrics tells Prometheus. No label's value comes from a request."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = [round(step * 10.0**power, 4) for power in range(-3, 3) for step in (1, 2.5, 5)]


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"kvc_{name}", meaning, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"kvc_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(f"kvc_{name}_seconds", meaning, ["cell"], registry=registry, buckets=_SECONDS)

        self.queued = gauge("queue_places", "Places taken of max_queue, from a request's arrival to its last byte.")
        self.waiting = gauge("answers_waiting", "Answers in the engine that have no token yet.")
        self.running = gauge("answers_running", "Answers that have a token and have not ended.")
        self.kept_contexts = gauge("kept_contexts", "Contexts that later requests can go on from.")
        self.pool_bytes = gauge("pool_bytes", "The size of the pool.")
        self.used_bytes = gauge("pool_used_bytes", "The blocks in use, with those of kept contexts.")
        self.requests = counter("requests", "Accepted requests: answered, failed or left.", "cell", "outcome")
        self.refusals = counter("refusals", "Requests that got an error's status.", "status")
        self._prompt_tokens = counter("prompt_tokens", "Of answered requests.")
        self._cached_tokens = counter("cached_tokens", "Prompt tokens that came from kept contexts.")
        self._new_tokens = counter("generated_tokens", "Of all answers.")
        self._saved = counter("saved_bytes", "Bytes of the pool that compression saved, over all prompts.", "cell")
        self._first = histogram("time_to_first_token", "From a request's last byte to an answer's first token.")
        self._between = histogram("time_between_tokens", "From one token of an answer to the next.")

    def count_token(self, cell: str, seconds: float, is_first: bool) -> None:
        self._new_tokens.inc()
        (self._first if is_first else self._between).labels(cell).observe(seconds)

    def count_prompts(self, tokens: int, cached: int) -> None:
        self._prompt_tokens.inc(tokens)
        self._cached_tokens.inc(cached)

    def count_saving(self, cell: str, saved_bytes: int) -> None:
        self._saved.labels(cell).inc(saved_bytes)
