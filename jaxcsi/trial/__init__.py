"""One trial as a pure function of stages. It knows nothing of studies or of the engine."""
