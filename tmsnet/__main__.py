"""`tmsnet` and `python -m tmsnet`."""

from tmsnet._core.own_process import tune_memory
from tmsnet.cli import main


def command() -> None:
    """`main`, in a process that is ours alone."""
    tune_memory()
    main()


if __name__ == "__main__":
    command()
