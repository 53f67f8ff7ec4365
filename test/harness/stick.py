"""A USB stick with the program under test on it, and a record of what a folder holds."""

import shutil

from .program import UNDER_TEST, Program


def copy_program(folder):
    """Makes the folder a stick, and returns the Program that runs from it."""
    folder.mkdir(parents=True, exist_ok=True)
    return Program(*UNDER_TEST.launcher, shutil.copy(UNDER_TEST.file, folder))


def snapshot(folder):
    """The mode of everything below a folder, with the bytes of each file."""
    return {str(path.relative_to(folder)):
            (path.stat().st_mode, path.is_file() and path.read_bytes())
            for path in folder.rglob("*")}
