"""A study stored by any released format opens whole, and can be continued."""

import gzip
import json
from pathlib import Path

import pytest

import emucal as ec
from emucal.runs.database import FORMAT_VERSION
from tests.formats import write

HERE = Path(__file__).parent


@pytest.mark.filterwarnings("ignore:The posterior is worth only")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_study(version, tmp_path):
    path = tmp_path / "study.emucal"
    path.write_bytes(gzip.decompress((HERE / f"version-{version}.emucal.gz").read_bytes()))
    expected = json.loads((HERE / f"version-{version}.json").read_text())
    assert write.figures(ec.Study.open(path)) == pytest.approx(expected, rel=1e-5)

    study = ec.Study(write.simulate, write.PARAMETERS, write.TARGETS, path=path, progress=False)
    study.calibrate(70)
    assert len(study.runs) == expected[0] + 20
