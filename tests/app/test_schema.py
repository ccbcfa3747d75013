import subprocess
import sys
from pathlib import Path

from support.processes import serving

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Most requests name a real model, so that they reach the estimator. Running out of time is a stated reply.
CONFIG = """
[checks.not_a_server_error]
expected-statuses = ["2xx", "3xx", "4xx", "503"]

[parameters]
"path.name" = "{name}"
"""


def test_fuzzing_finds_no_500_and_no_reply_outside_the_schema(stored, store, tmp_path):
    for name in ("gaussian", "fin"):
        stored(name)
    with serving(store, "--deadline", 2) as http:
        for name in ("gaussian", "fin"):
            (tmp_path / "schemathesis.toml").write_text(CONFIG.format(name=name))
            command = [Path(sys.executable).with_name("schemathesis"), "run", http.base_url.join("/openapi.json")]
            options = ["--checks", CHECKS, "--seed", 1, "--max-examples", 30, "--phases", "examples,coverage,fuzzing"]
            run = subprocess.run(list(map(str, command + options)), cwd=tmp_path, capture_output=True, text=True)
            assert run.returncode == 0, run.stdout[-6000:]
        assert '"status": 500' not in http.process.output()
        assert http.process.output().count('/mmse", "status": 200') >= 2
