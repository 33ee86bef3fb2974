"""`python -m qube_homog`."""

from qube_homog.cli.app import main

if __name__ == "__main__":
    main()
