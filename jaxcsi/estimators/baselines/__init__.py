"""The estimators that ours are compared with, and a bound."""
