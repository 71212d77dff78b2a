"""`python -m mpec` runs the command line."""

from mpec.cli import main

if __name__ == "__main__":
    main()
