"""What to run: a study's fields and methods, its points, and the jobs behind them."""
