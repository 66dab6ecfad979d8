"""Copies of the package for a trial's workers to import: two releases, and today's source."""

import hashlib
import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from experiments.accuracy.problem import CACHE

ROOT = CACHE.parents[1]
RELEASES = {"release": "96a168d", "previous": "5ba7389"}


def folder(method: str) -> Path:
    return CACHE / f"release-{RELEASES[method]}"


def unpack(method: str) -> Path:
    """A folder that holds that release of the package."""
    if not folder(method).exists():
        archive = subprocess.check_output(["git", "archive", RELEASES[method], "emucal"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder(method), filter="data")
    return folder(method)


def freeze(package: Path = ROOT / "emucal", cache: Path = CACHE) -> Path:
    """A folder, named by a hash of the source, with a copy that later edits cannot reach."""
    cache.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        copy = Path(scratch, "copy")
        shutil.copytree(package, copy / package.name, ignore=shutil.ignore_patterns("__pycache__"))
        digest = hashlib.sha256()
        for path in sorted(copy.rglob("*.py")):
            digest.update(path.relative_to(copy).as_posix().encode() + path.read_bytes())
        frozen = cache / f"source-{digest.hexdigest()[:10]}"
        if not frozen.exists():
            copy.rename(frozen)
    return frozen
