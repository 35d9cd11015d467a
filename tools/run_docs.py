"""Run the Python blocks of each page in order, in a new process and a new folder.

python tools/run_docs.py [--store] [page ...]. The folder starts with a copy of the `files` that lie
beside the page. --store also rewrites what follows a block directly: a `text` block gets what it
printed, and a picture gets its last figure. An `sh` block is run only for that.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
NEEDS_PUBLIC_DATA = re.compile(r"JAXBEHAV_DATA|jb\.datasets\.")
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<printed>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[.*\]\((?P<picture>.*)\)\n)?",
    re.MULTILINE,
)
STORE = "--store" in sys.argv


def run_python(code: str, names: dict[str, Any], picture: Path | None) -> str:
    from matplotlib import pyplot

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    if picture and STORE:
        pyplot.gcf().savefig(picture, dpi=110, bbox_inches="tight")
    pyplot.close("all")
    return printed.getvalue()


def run_shell(code: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.check_output(code, shell=True, text=True, env=os.environ | {"PATH": path})


def run_here(page: Path) -> None:
    text, names, outputs = page.read_text("utf-8"), {"__name__": "__main__"}, []
    for block in BLOCK.finditer(text):
        if NEEDS_PUBLIC_DATA.search(block["code"]) and not os.environ.get("JAXBEHAV_DATA"):
            print("The rest needs JAXBEHAV_DATA.")
            break
        has_output = STORE and block["printed"] is not None
        if block["language"] == "python":
            picture = page.parent / block["picture"] if block["picture"] else None
            printed = run_python(block["code"], names, picture)
        else:
            printed = run_shell(block["code"]) if has_output else ""
        outputs += [(block.span("printed"), printed)] * has_output
    for (start, end), printed in reversed(outputs):
        lines = [line.rstrip() + "\n" for line in printed.strip("\n").splitlines()]
        text = text[:start] + "".join(lines) + text[end:]
    if outputs:
        page.write_text(text, "utf-8")


def run(page: Path) -> bool:
    if "```python" not in page.read_text("utf-8"):
        return True
    command = [sys.executable, __file__, "--here", page.resolve(), *["--store"] * STORE]
    with tempfile.TemporaryDirectory() as folder:
        if (files := page.with_name("files")).is_dir():
            shutil.copytree(files, folder, dirs_exist_ok=True)
        environment = os.environ | {"MPLBACKEND": "Agg"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    print(f"{page.name}: {'FAILED' if done.returncode else 'ran'}. {done.stdout}".rstrip())
    if done.returncode:
        print(done.stderr)
    return not done.returncode


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:] if not name.startswith("--")]
    if "--here" in sys.argv:
        run_here(*pages)
    else:
        pages = pages or [ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
        sys.exit(not all([run(page) for page in pages]))
