import json
import subprocess
import sys

from spinprint.validation import STUDIES


def test_every_study_is_a_target_at_both_sizes(tmp_path):
    config = {
        "protocols": {"p": {"shells_s_mm2": 0, "small_delta_ms": 10, "big_delta_ms": 20}},
        "substrates": {"water": {"kind": "free", "diffusivity_um2_ms": 2}},
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    targets = ["validate", "validate_voxel_size", "validate_steps_full"]
    command = [sys.executable, "-m", "spinprint", "build", "config.yaml", *targets, "-n"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    planned = {
        line
        for line in (run.stdout + run.stderr).splitlines()
        if ", quick" in line or ", full" in line
    }
    assert planned == {f"validate {study}, quick" for study in STUDIES} | {"validate steps, full"}
