"""`check` loads nothing below the line of trust."""

import json
import subprocess
import sys

from tests.certificates.stored import STORED, subject_of
from tests.folders import ORDER, TRUSTED

SCRIPT = """
import json, sys, nnverify
assert all(nnverify.check(path, model).accepted for path, model in json.loads(sys.argv[1]))
print(json.dumps([name.split(".")[1] for name in sys.modules if name.startswith("nnverify.")]))
"""


def test_no_stored_certificate_loads_a_solver_or_a_search():
    pairs = json.dumps([(path, subject_of(path)) for path in STORED.glob("format-*/*.cert")], default=str)
    done = subprocess.run([sys.executable, "-c", SCRIPT, pairs], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(json.loads(done.stdout)) & set(ORDER) == set(TRUSTED)
