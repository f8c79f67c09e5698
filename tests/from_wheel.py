"""Install a wheel of the package in a new environment, and run the README's example there.

With `--lowest`, each dependency that has a lower bound is held at it. With `--quick`, the chains
stop short of convergence.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

FILES = """
import pandas as pd, pyreadstat
fit.save("fit.nc")
assert str(sdp.load("fit.nc").summary()) == str(fit.summary())
assert fit.moran()["I"] < 1
table = pd.DataFrame(states.drop(columns="geometry"))
table.to_csv("a.csv", index=False)
table.to_excel("a.xlsx", index=False)
table.to_parquet("a.parquet")
pyreadstat.write_dta(table.astype({"state": object}), "a.dta")
states[::9][["state", "geometry"]].to_file("a.gpkg")
for name in "a.csv", "a.xlsx", "a.parquet", "a.dta":
    found = sdp.read(name, shapes="a.gpkg", key="state")
    assert (found["income"] - states["income"]).abs().max() < 1e-9, name
"""
"""What else a plain install must do, with the libraries that the example leaves unused."""

if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    example = re.search("```python\n(.*?)```", (root / "README.md").read_text("utf-8"), re.S)[1]
    if quick := "--quick" in sys.argv:
        example = example.replace("model.fit(", "model.fit(50, 50, ")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"

        def run(*arguments):
            subprocess.run([python, *arguments], cwd=folder, env=environment, check=True)

        run("-m", "pip", "wheel", "--quiet", "--no-deps", root)
        project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
        bounded = [name for name in project["dependencies"] if ">=" in name.partition(";")[0]]
        pins = [name.replace(">=", "==", 1) for name in bounded] if "--lowest" in sys.argv else []
        run("-m", "pip", "install", "--quiet", "--no-compile", *folder.glob("*.whl"), *pins)
        (folder / "example.py").write_text(example + FILES, "utf-8")
        run("example.py")
        page = (folder / "report.html").read_text("utf-8")
    heading = "<h2>Provisional finding</h2>" if quick else "<h2>Finding</h2>"
    assert all(part in page for part in (heading, "Alabama", 'id="places"'))
    print(
        f"Python {sys.version.split()[0]}: the example wrote a report of {len(page):,} characters."
    )
