#!/bin/sh
set -eu

# numba will not even read a cache that it cannot write to, and the image may be read-only.
mkdir -p "$NUMBA_CACHE_DIR"
cp -R "$(dirname "$0")/kernels/." "$NUMBA_CACHE_DIR"

exec voltloop "$@"
