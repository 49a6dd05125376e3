#!/usr/bin/env bash
# Make the environment .venv-$PETSC_SCALAR, with MPI, PETSc and the test tools.
# PETSC_SCALAR is complex (the default) or real. Compiling PETSc takes 10 to 20 minutes on two cores,
# so its wheels are kept outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."

scalar=${PETSC_SCALAR:-complex}
[[ $scalar =~ ^(complex|real)$ ]] || { echo "PETSC_SCALAR is $scalar; use complex or real" >&2; exit 2; }
wheels=${FMMBIE_CACHE:-$HOME/.cache/fmmbie}/wheels-$scalar
export PATH=$PWD/.venv-$scalar/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1
unset PETSC_DIR PETSC_ARCH

install_system_packages() {
    command -v apt-get >/dev/null || return 0  # elsewhere, bring a C compiler, make, git and OpenBLAS
    local needed=(gcc libc6-dev make git libopenblas-dev) sudo=
    "${PYTHON:-python3}" -c 'import ensurepip' 2>/dev/null || needed+=(python3-venv)
    "${PYTHON:-python3}" -c 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' \
        2>/dev/null || needed+=(python3-dev)
    dpkg -s "${needed[@]}" >/dev/null 2>&1 && return 0
    [[ $EUID == 0 ]] || sudo=sudo
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${needed[@]}"
}

# pip's own cache is bypassed, since it cannot tell a real build from a complex one.
install_built() {
    compgen -G "$wheels/$1-*.whl" >/dev/null ||
        pip wheel --no-cache-dir --no-deps --no-build-isolation --wheel-dir "$wheels" "$1==3.26.*"
    pip install --quiet --force-reinstall --no-deps "$wheels/$1"-*.whl
}

# The wheels look for MPI in the environment that built them, which may be gone.
use_own_mpi() {
    local lib=$PWD/.venv-$scalar/lib library
    for library in "$lib"/python*/site-packages/{petsc/lib/libpetsc.so.*,petsc4py/lib/PETSc.*.so}; do
        patchelf --set-rpath "$lib:$(patchelf --print-rpath "$library")" "$library" || return
    done
}

install_petsc() {
    local options="--with-scalar-type=$scalar --with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0"
    PETSC_CONFIGURE_OPTIONS="$options ${PETSC_CONFIGURE_OPTIONS:-}" install_built petsc &&
        CFLAGS=-O0 install_built petsc4py &&  # only glue, and slow to optimise
        use_own_mpi
}

petsc_works() {
    python -c "
import petsc4py
petsc4py.init()
from petsc4py import PETSc
assert (PETSc.ScalarType(0).dtype.kind == 'c') == ('$scalar' == 'complex')"
}

install_system_packages
[[ -x .venv-$scalar/bin/python ]] || "${PYTHON:-python3}" -m venv ".venv-$scalar"
# Without patchelf PETSc's build fails at its very end.
pip install --quiet --upgrade pip cython setuptools wheel patchelf
pip install --quiet --editable ".[mpich,dev]"
if ! petsc_works 2>/dev/null && ! { install_petsc && petsc_works; }; then
    echo "The kept wheels do not fit this Python or MPI; building PETSc again." >&2
    rm -f "$wheels"/petsc*.whl
    install_petsc
    petsc_works
fi
fmmbie doctor
