"""`python -m pyomo_sdro` is the command line."""

from pyomo_sdro.cli import main

if __name__ == "__main__":
    main()
