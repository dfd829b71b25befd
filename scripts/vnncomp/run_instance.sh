#!/usr/bin/env bash
# VNN-COMP: run_instance.sh v1 CATEGORY MODEL SPEC RESULT TIMEOUT
set -euo pipefail
[ "${1:-}" = v1 ] && [ $# -eq 6 ] || { echo "usage: $0 v1 CATEGORY MODEL SPEC RESULT TIMEOUT" >&2; exit 2; }
"${NNVERIFY_PYTHON:-$(dirname "$0")/../../.venv/bin/python}" -m nnverify verify "$3" "$4" --result "$5" --timeout "$6" ||
    echo error >"$5"
