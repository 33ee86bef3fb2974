"""`python -m qube_homog`."""

from qube_homog.cli import main

if __name__ == "__main__":
    main()
