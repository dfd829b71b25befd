#!/usr/bin/env bash
# VNN-COMP: prepare_instance.sh v1 CATEGORY MODEL SPEC. A model that cannot be read fails here, so it is skipped.
set -euo pipefail
[ "${1:-}" = v1 ] && [ $# -eq 4 ] || { echo "usage: $0 v1 CATEGORY MODEL SPEC" >&2; exit 2; }
"${NNVERIFY_PYTHON:-$(dirname "$0")/../../.venv/bin/python}" -m nnverify info "$3" >/dev/null
