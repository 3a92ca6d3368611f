"""The receiver, from the received slot to channels and bits. Sweeps and files share it."""
