"""The labelled dataset of a run, and its intervals."""
