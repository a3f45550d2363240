"""`python -m motewise`."""

from motewise.cli import main

main()
