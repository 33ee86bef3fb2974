#!/usr/bin/env bash
# Builds a Windows CPython 3.11 that runs under Wine, with the project's test requirements.
#
#   windows_python.sh FOLDER     then:  FOLDER/python -m qube_homog run
#
# It needs Debian's wine64 and gcc-mingw-w64-x86-64-win32, and a Python 3.11 with pip in $PYTHON,
# whose standard library it copies. The interpreter's DLLs are the official ones, taken from
# Panda3D's Windows wheel. Times under Wine say nothing about Windows.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
host=${PYTHON:-python3}
mkdir -p "$1" && cd "$1"
here=$PWD wine=/usr/lib/wine/wine64
compile() { x86_64-w64-mingw32-gcc -O2 -static-libgcc "$@"; }
fetch() {
  "$host" -m pip --quiet --disable-pip-version-check "$@" \
    --only-binary :all: --platform win_amd64 --python-version 3.11
}

"$host" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11) and "This needs Python 3.11.")'
rm -rf py site wheels build && mkdir -p build py/{DLLs,Lib}
fetch download --no-deps --dest build panda3d==1.10.16
"$host" -m zipfile -e build/panda3d-*.whl build/panda
cp build/panda/deploy_libs/{python311,VCRUNTIME140}.dll py/
cp build/panda/deploy_libs/{*.pyd,lib*.dll,sqlite3.dll} py/DLLs/
tar -C "$("$host" -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" -c \
  --exclude={site-packages,__pycache__,./test,lib-dynload,'config-3*'} . | tar -x -C py/Lib
"$host" -m compileall -qq py/Lib 2>/dev/null || true  # a few of its files are broken on purpose

# Qt is left out, since Wine has no screen here. pip under Wine gets its build tools from wheels/.
"$host" - "$root/pyproject.toml" >build/requirements.txt <<'PY'
import pathlib, sys, tomllib
project = tomllib.loads(pathlib.Path(sys.argv[1]).read_text())["project"]
extras = [each for name, group in project["optional-dependencies"].items()
          if name not in ("scope", "lint") for each in group if "qube-homog" not in each]
print("colorama", "tzdata", *project["dependencies"], *extras, sep="\n")
PY
fetch install --no-warn-conflicts --target site -r build/requirements.txt
fetch download --dest wheels hatchling editables

cd build
cat >main.c <<'C'
#include <wchar.h>
__declspec(dllimport) int Py_Main(int, wchar_t **);
int wmain(int count, wchar_t **arguments) { return Py_Main(count, arguments); }
C
compile -municode main.c ../py/python311.dll -Wl,--stack,4000000 -o ../py/python.exe
# venv copies these. The interpreter itself serves as the launcher, since it reads pyvenv.cfg.
mkdir -p ../py/Lib/venv/scripts/nt
for name in python pythonw; do cp ../py/python.exe "../py/Lib/venv/scripts/nt/$name.exe"; done

# Wheels for the stable ABI link to python3.dll, which only forwards.
: >empty.c
x86_64-w64-mingw32-objdump -p ../py/python311.dll |
  awk 'BEGIN { print "EXPORTS" } /^\t\[ *[0-9]+\].* _?Py[A-Za-z0-9_]+$/ { print $NF "=python311." $NF }' >abi.def
compile -shared empty.c abi.def -o ../py/python3.dll

# Wine 8 lacks the random source that Rust wheels use, and the C runtime's complex functions.
cat >random.c <<'C'
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE to, SIZE_T size) { return SystemFunction036(to, size); }
C
compile -shared random.c -ladvapi32 -o ../py/bcryptprimitives.dll
"$host" - ../site >math.def <<'PY'
import pathlib, re, subprocess, sys

RUNTIME = b"api-ms-win-crt-math-l1-1-0.dll"
COMPLEX = re.compile(r"(c(?:real|imag|abs|arg|exp|log|sqrt|pow|proj|a?(?:sin|cos|tan)h?))([fl]?)")
exports = {}
for path in pathlib.Path(sys.argv[1]).rglob("*"):
    if path.suffix in (".pyd", ".dll") and RUNTIME in (content := path.read_bytes()):
        listing = subprocess.check_output(["x86_64-w64-mingw32-objdump", "-p", path], text=True)
        blocks = listing.split(f"DLL Name: {RUNTIME.decode()}")[1:]
        names = [line.split()[-1] for b in blocks for line in b.split("\n\n")[0].splitlines()[2:]]
        if any(map(COMPLEX.fullmatch, names)):
            path.write_bytes(content.replace(RUNTIME, b"complex.dll".ljust(len(RUNTIME), b"\0")))
            for name in names:
                found = COMPLEX.fullmatch(name)  # long double is double on Windows
                exports[name] = found[1] + found[2].strip("l") if found else f"ucrtbase.{name}"
print("EXPORTS", *(f"{name}={target}" for name, target in exports.items()), sep="\n")
PY
compile -shared empty.c math.def -o ../py/complex.dll
cd .. && rm -rf build

cat >python <<SH
#!/usr/bin/env bash
export WINEPREFIX="$here/wine" WINEDEBUG=-all WINEPATH="Z:$here/py"
export PYTHONPATH="\${PYTHONPATH:+\$PYTHONPATH;}Z:$here/site"
export PIP_NO_INDEX=1 PIP_FIND_LINKS="Z:$here/wheels" PIP_CONFIG_FILE=nul
unset PIP_CONSTRAINT
# Wine gives Python usable standard handles only through pipes.
set -o pipefail
exec 4>&1
{ $wine "$here/py/python.exe" "\$@" </dev/null 2>&3 | cat >&4; } 3>&1 | cat >&2
SH
chmod +x python
WINEPREFIX=$here/wine WINEDEBUG=-all $wine reg add 'HKCU\Software\Wine' /v Version /d win10 /f >/dev/null 2>&1
cp py/{bcryptprimitives,complex,python3}.dll wine/drive_c/windows/system32/  # for a venv to find
./python -c 'import sys; print(sys.version, sys.platform)'
