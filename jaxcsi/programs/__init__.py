"""How functions become programs: batching, stages, methods, digests and memory."""
