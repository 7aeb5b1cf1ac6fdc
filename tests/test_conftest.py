"""The options by which CI shuffles the suite, and runs each test once."""

import re
import shutil
import subprocess
import sys
from pathlib import Path


def test_shuffling_is_seeded_and_a_second_run_holds_what_the_first_skipped(tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_whole.py").write_text(
        "import pytest\npytest.importorskip('extra')\ndef test_w(): pass\n"
    )
    (tmp_path / "test_some.py").write_text(
        "import pytest\n@pytest.mark.parametrize('k', range(8))\n"
        "def test_k(k):\n    k or pytest.importorskip('extra')\n"
    )

    def passed(*options):
        command = [sys.executable, "-m", "pytest", "-v", *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return re.findall(r"::(\S+) PASSED", done.stdout)

    first = passed("--shuffle", "1")
    assert first != sorted(first) == [f"test_k[{k}]" for k in range(1, 8)]
    assert passed("--shuffle", "1") == first
    (tmp_path / "extra.py").touch()
    assert passed("--last-skipped") == ["test_k[0]", "test_w"]
