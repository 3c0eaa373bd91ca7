# Shared by the scripts: installs what is missing and says so on standard error.
# shellcheck shell=bash

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
VENV="$ROOT/.venv"
PYTHON="${PYTHON:-python3}"
PATH="$PATH:/usr/sbin:/sbin"

say() { echo "cofair: $*" >&2; }

# Arguments are program:package pairs. Installs the packages whose program is not on PATH.
need_programs() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair##*:}")
    done
    [ ${#missing[@]} -eq 0 ] || apt_install "${missing[@]}"
}

apt_get() {
    local sudo=()
    if [ "$(id -u)" -ne 0 ]; then
        command -v sudo >/dev/null || { say "as root, run: apt-get $*"; exit 1; }
        sudo=(sudo)
    fi
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get "$@"
}

apt_install() {
    if ! command -v apt-get >/dev/null; then
        say "these Debian packages, or their equivalents, are missing: $*"
        exit 1
    fi
    if [ "$(id -u)" -ne 0 ] && ! command -v sudo >/dev/null; then
        say "as root, run: apt-get install $*"
        exit 1
    fi
    say "installing Debian packages: $*"
    {
        if command -v flock >/dev/null; then flock 9; fi  # another script may be installing
        apt_get update -qq >&2 9<&-
        apt_get install -y -qq --no-install-recommends "$@" >/dev/null 9<&-
    } 9<"$ROOT/scripts/setup.sh"
}

need_testbed() {
    need_programs mnexec:mininet ovs-vswitchd:openvswitch-switch iperf:iperf ethtool:ethtool \
        tc:iproute2 ifconfig:net-tools ping:iputils-ping unshare:util-linux mount:mount
}

need_test_programs() {
    need_testbed
    need_programs chromium:chromium curl:curl git:git openssl:openssl pgrep:procps
}

# The argument is a Python. Without this, the first tests would all compile the same kernels, against their timeouts.
need_kernels() {
    "$1" -c 'from cofair.scheduler import warm_up; warm_up(["cofair", "sincronia", "varys", "utopia", "coflex"])' ||
        say "the controller's kernels could not be compiled ahead"
}

# The argument is the extra to install, if any. A stamp per extra skips pip until setup.cfg changes.
need_venv() {
    local extra="${1:-}" stamp wanted
    stamp="$VENV/installed-${extra:-base}"
    wanted="$ROOT $(cksum <"$ROOT/setup.cfg")"
    [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || return 0
    if ! "$VENV/bin/python" -m pip --version >/dev/null 2>&1; then
        "$PYTHON" -c 'import ensurepip' 2>/dev/null || apt_install python3 python3-venv
        say "creating a virtual environment in $VENV"
        "$PYTHON" -m venv --clear "$VENV"
    fi
    say "installing cofair and the Python packages in setup.cfg${extra:+, with the $extra extra}"
    "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check \
        --editable "$ROOT${extra:+[$extra]}" >&2
    echo "$wanted" >"$stamp"
    echo "$wanted" >"$VENV/installed-base"
}
