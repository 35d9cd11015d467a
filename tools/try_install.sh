#!/usr/bin/env bash
# Install outside the checkout, and run the demo and the README there. The package comes from a
# wheel that is built here, or with the argument "git" from the last commit by its git URL.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/venv"
cd "$scratch"
if [ "${1:-wheel}" = git ]; then
  venv/bin/python -m pip install --quiet "git+file://$root"
else
  venv/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist "$root"
  venv/bin/python -m pip install --quiet dist/*.whl
fi
venv/bin/jaxbehav demo --states bursts --no-cache --out demo
test -s demo/report.html
venv/bin/python "$root/tools/run_docs.py" "$root/README.md"
