"""The working study that `emucal init` hands to a newcomer."""

from importlib.resources import files
from pathlib import Path

from emucal.errors import ProblemError

FILES = ("study.toml", "model.py")


def write_starter(folder: Path) -> None:
    """Copy the example into `folder`, or write nothing if any of its files is there already."""
    taken = [name for name in FILES if (folder / name).exists() or (folder / name).is_symlink()]
    if taken:
        raise ProblemError(
            f"{folder} already has {' and '.join(taken)}. Nothing was written; "
            "choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        with (folder / name).open("xb") as file:
            file.write((files("emucal.interface") / "template" / name).read_bytes())
