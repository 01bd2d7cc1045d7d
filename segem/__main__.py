"""`python -m segem`."""

from segem.cli import main

main()
