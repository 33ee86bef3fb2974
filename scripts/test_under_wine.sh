#!/usr/bin/env bash
# Runs tests on a Windows CPython under Wine, with the stand-in card built as a DLL.
#
#   test_under_wine.sh FOLDER [PYTEST ARGUMENT...]     FOLDER comes from windows_python.sh
set -euo pipefail
folder=$(cd "$1" && pwd) && shift
cd "$(dirname "$0")/.."
x86_64-w64-mingw32-gcc -O2 -shared -static-libgcc tests/standin/hil.c -o "$folder/hil.dll"
export QUBE_WINE=1 STANDIN_LIBRARY="Z:$folder/hil.dll" PYTHONPATH="Z:$PWD"
exec "$folder/python" -m pytest -q -p no:cacheprovider -m "slow or not slow" "$@"
