"""``python -m jaxcsi`` is the ``jaxcsi`` command."""

from jaxcsi.cli import main

main(prog_name="jaxcsi")
