"""Studies: their specification, plan, execution and storage."""
