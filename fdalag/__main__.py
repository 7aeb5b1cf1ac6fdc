"""`python -m fdalag`."""

from fdalag.cli import main

if __name__ == "__main__":
    main(prog_name="fdalag")
