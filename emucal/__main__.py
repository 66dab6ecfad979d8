"""`python -m emucal` is the `emucal` command."""

from emucal.interface.cli import main

if __name__ == "__main__":
    main()
