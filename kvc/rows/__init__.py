"""From requests to outputs, as a client of the engine: cells, questions, turns, samples, drafts and fidelity."""
