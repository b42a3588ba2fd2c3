"""From requests to outputs, as a client of the engine: cells, questions, samples, drafts and fidelity."""
