#!/usr/bin/env bash
# VNN-COMP: install_tool.sh v1
set -euo pipefail
[ "${1:-}" = v1 ] || { echo "usage: $0 v1" >&2; exit 2; }
source "$(dirname "$0")/../environment.sh"
python -m pip install --quiet .
