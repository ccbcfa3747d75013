import subprocess
import sys
import zipfile

from rbcv_offline.examples import example_names
from support.specs import ROOT


def test_the_wheel_holds_four_packages_and_the_examples(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    packages = {name.split("/")[0] for name in names if ".dist-info" not in name}
    assert packages == {"rbcv", "rbcv_core", "rbcv_offline", "rbcv_app"}
    assert {f"rbcv_offline/examples/{name}.toml" for name in example_names()} <= set(names)
