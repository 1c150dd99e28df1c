"""The time-dependent traffic model: queues that build, spill back and clear."""
