"""Build the wheel, install it apart, and use it from outside the checkout as the tutorial does."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

with tempfile.TemporaryDirectory() as folder:
    source, site = Path(folder, "source"), Path(folder, "site")
    # From a copy, since setuptools would leave a build folder behind and reuse its stale files.
    shutil.copytree(ROOT / "lightning_ssrcps", source / "lightning_ssrcps")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)

    def run(*command: str | Path) -> None:
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(site)}, check=True)

    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    run(*pip, "wheel", "--no-deps", source)
    run(*pip, "install", "--no-deps", "--target", site, *Path(folder).glob("*.whl"))

    shipped, written = (
        {path.relative_to(base) for path in base.glob("lightning_ssrcps/**/*.py*") if path.suffix != ".pyc"}
        for base in (site, ROOT)
    )
    assert shipped == written, f"The wheel lacks {written - shipped}"
    assert (site / "lightning_ssrcps/py.typed").exists()

    tutorial = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    snippet = "\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL))
    from_wheel = f"import lightning_ssrcps; assert lightning_ssrcps.__file__.startswith({str(site)!r})"
    run(sys.executable, "-c", f"{from_wheel}\n{snippet}")
    run(site / "bin/ssrcps", "--help")
