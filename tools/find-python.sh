#!/bin/sh
# Print the path of a Python that ionocal supports, trying $PYTHON first.
check='import ensurepip, sys, venv; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 12))'
pyenv=${PYENV_ROOT:-$HOME/.pyenv}
for python in "$PYTHON" python3 python3.12 python3.11 python3.10 python /usr/bin/python3 \
    "$pyenv"/versions/3.1[012]*/bin/python "$HOME"/.local/share/uv/python/cpython-3.1[012]*/bin/python3; do
    if [ -n "$python" ] && "$python" -c "$check" >/dev/null 2>&1; then
        command -v "$python"
        exit 0
    fi
done
echo "ionocal needs Python 3.10, 3.11 or 3.12 with venv (on Debian: python3-venv), and found none." >&2
echo "Install one, for instance with 'uv python install 3.12', or run: make PYTHON=/path/to/python" >&2
exit 1
