"""The loop of the one thread that owns the LLM: take what has come, step, and hand out what is new."""

import queue
from collections.abc import Callable
from functools import partial

from kvc import LLM, KVCError
from kvc_eval.io.own_code import describe
from kvc_eval.serving.contexts import KeptContexts
from kvc_eval.serving.job import Job
from kvc_eval.serving.metrics import Metrics
from kvc_eval.serving.orders import Done, Event
from kvc_eval.serving.refusal import Refusal, failure

_IDLE_SECONDS = 0.2  # a signal that another thread caught is handled only once this one wakes


class Worker:
    """Any thread may `submit`, `cancel` and `stop`. What runs when is the engine's to decide."""

    def __init__(self, llm: LLM, metrics: Metrics, max_contexts: int) -> None:
        self._llm, self._metrics, self._contexts = llm, metrics, KeptContexts(llm, max_contexts)
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._jobs: dict[Job, None] = {}
        self._outbox: list[tuple[Job, list[Event]]] = []
        self._stopped = False

    def submit(self, job: Job) -> None:
        self._inbox.put(partial(self._start, job))

    def cancel(self, job: Job) -> None:
        """A job that has ended stays as it is."""
        self._inbox.put(partial(self._end, job, "left"))

    def stop(self) -> None:
        self._stopped = True

    def run(self) -> None:
        while not self._stopped:
            self._take_messages()
            if self._jobs:
                self._step()
            self._contexts.tidy()
            self._publish()
            while self._outbox:  # last, so that a client who has her answer finds the metrics up to date
                job, events = self._outbox.pop(0)
                job.deliver(events)

    def _take_messages(self) -> None:
        """Those that come meanwhile wait for the next turn, or a flood of them would stop all answers."""
        try:
            for _ in range(max(self._inbox.qsize(), 1)):
                self._inbox.get(block=not self._jobs, timeout=_IDLE_SECONDS)()
        except queue.Empty:
            return

    def _start(self, job: Job) -> None:
        self._jobs[job] = None
        try:
            job.start(self._llm, self._contexts)
        except KVCError as error:  # the method cannot take this prompt
            self._end(job, "failed", [Refusal(str(error), "cell")])
        except (Exception, SystemExit) as error:  # a method can be anyone's code
            self._fail(job, error)

    def _step(self) -> None:
        try:
            self._llm.step()
        except (Exception, SystemExit) as error:  # as when memory runs out: all under way is lost, and we go on
            refusal = failure(error, "a step of the engine", str(error) if isinstance(error, KVCError) else None)
            for job in list(self._jobs):
                self._end(job, "failed", [refusal])
        for job in list(self._jobs):
            try:
                events = job.news(self._llm, self._metrics)
            except Exception as error:  # a method can be anyone's code
                self._fail(job, error)
                continue
            if events and isinstance(events[-1], Done):
                self._end(job, "answered", events)
            elif events:
                self._outbox.append((job, events))

    def _fail(self, job: Job, error: BaseException) -> None:
        self._end(job, "failed", [failure(error, f"the cell {job.order.cell.name}", describe(error))])

    def _end(self, job: Job, outcome: str, events: list[Event] | None = None) -> None:
        if job in self._jobs:
            del self._jobs[job]
            job.close()
            self._metrics.requests.labels(job.order.cell.name, outcome).inc()
            if events:
                self._outbox.append((job, events))

    def _publish(self) -> None:
        metrics = self._metrics
        metrics.waiting.set(sum(job.waiting for job in self._jobs))
        metrics.running.set(sum(job.running for job in self._jobs))
        metrics.kept_contexts.set(len(self._contexts))
        metrics.used_bytes.set(self._llm.used_bytes)
        metrics.pool_bytes.set(self._llm.pool_bytes)
