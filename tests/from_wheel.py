"""Install a wheel of the package in a new environment, and run the README's example there."""

import os
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    example = re.search("```python\n(.*?)```", (root / "README.md").read_text("utf-8"), re.S)[1]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"

        def run(*arguments):
            subprocess.run([python, *arguments], cwd=folder, env=environment, check=True)

        run("-m", "pip", "wheel", "--quiet", "--no-deps", root)
        run("-m", "pip", "install", "--quiet", "--no-compile", *folder.glob("*.whl"))
        (folder / "example.py").write_text(example, "utf-8")
        run("example.py")
        page = (folder / "report.html").read_text("utf-8")
    assert all(part in page for part in ("<h2>Finding</h2>", "Alabama", "embed_item"))
    print(
        f"Python {sys.version.split()[0]}: the example wrote a report of {len(page):,} characters."
    )
