"""`python -m tmsnet`."""

from tmsnet.cli import main

if __name__ == "__main__":
    main()
