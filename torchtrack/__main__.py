"""`python -m torchtrack`."""

from .cli import main

main()
