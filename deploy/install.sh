#!/usr/bin/env bash
# Install or upgrade the edge or central. Each release is a virtual environment of its own, and becomes
# current only once it has been seen to start, so a failed upgrade leaves the running one alone.
#
# usage: install.sh edge|central [WHEEL | GIT-URL | --rollback]     (default: this clone)
# With DESTDIR set, files go under that folder, and no user or service is touched.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=deploy/common.sh
. "$here/common.sh"

role=${1:-}
source=${2:-$(dirname "$here")}
[[ $role == edge || $role == central ]] || refuse "usage: $0 edge|central [WHEEL | GIT-URL | --rollback]"
home=$DESTDIR/opt/gridfence/$role
unit=gridfence-$role.service

build() {
    local python=${PYTHON:-python3}
    local pip=("$release/bin/pip" install --quiet --no-cache-dir --constraint "$here/../constraints.txt")
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) or sys.maxsize < 2**32)' ||
        refuse "Gridfence needs a 64-bit Python 3.11 or later. Set PYTHON to one."
    "$python" -m venv "$release" || refuse "cannot make a virtual environment. Install python3-venv."
    if [[ $role == edge ]]; then
        # A gateway has no compiler, and no time to use one.
        "${pip[@]}" --only-binary :all: --requirement "$here/gateway/requirements.txt"
        "${pip[@]}" --no-deps "$source"
    else
        "${pip[@]}" "$source" 'psycopg[binary]' 'dask[distributed]'
    fi
    "$release/bin/gridfence" "$role" --help >/dev/null
    cp "$here/systemd/$unit" "$release/"
}

# Renaming a link is atomic, so a power cut leaves one release or the other.
point() {
    ln -sfn "$2" "$home/.next"
    mv -T "$home/.next" "$home/$1"
}

activate() {
    local old
    old=$(readlink "$home/current" || true)
    sync --file-system "$home"
    point current "$1"
    [[ -z $old ]] || point previous "$old"
    install -D -m 644 "$home/current/$unit" "$DESTDIR/etc/systemd/system/$unit"
    for folder in "$home"/release-*; do
        [[ $folder -ef $home/current || $folder -ef $home/previous ]] || rm -r "$folder"
    done
    service_manager daemon-reload
    service_manager try-restart "$unit"
}

need_root
if [[ $source == --rollback ]]; then
    [[ -d $home/previous ]] || refuse "there is no earlier release in $home."
    activate "$(readlink "$home/previous")"
else
    mkdir -p "$home"
    release=$(mktemp -d "$home/release-$(date -u +%Y%m%d)-XXXX")
    trap '[[ $release -ef $home/current ]] || rm -r "$release"' EXIT
    chmod 755 "$release"
    build
    if [[ -z $DESTDIR ]] && ! id "gridfence-$role" &>/dev/null; then
        useradd --system --user-group --home-dir "/var/lib/gridfence/$role" --shell /usr/sbin/nologin "gridfence-$role"
    fi
    mkdir -p "$DESTDIR/var/lib/gridfence" "$DESTDIR/usr/local/bin"
    install_as "gridfence-$role" -d -m 700 "$DESTDIR/var/lib/gridfence/$role"
    activate "$(basename "$release")"
    # Central's install has every command, so it keeps the name on a machine that has both.
    if [[ $role == central || ! -e $DESTDIR/usr/local/bin/gridfence ]]; then
        ln -sfn "$home/current/bin/gridfence" "$DESTDIR/usr/local/bin/gridfence"
    fi
fi
echo "$("$home/current/bin/gridfence" --version) is installed in $home/current."
