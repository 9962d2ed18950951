# shellcheck shell=bash
# What the install scripts share. DESTDIR stages an install under a folder, for images and tests.

DESTDIR=${DESTDIR:+$(realpath -m "$DESTDIR")}
umask 022

refuse() {
    echo "error: $*" >&2
    exit 2
}

need_root() {
    [[ -n $DESTDIR ]] || ((EUID == 0)) || refuse "this changes the system. Run it with sudo."
}

# install_as USER ARGUMENTS...: `install`, for that user to own.
install_as() {
    local owner=(--owner "$1" --group "$1")
    [[ -z $DESTDIR ]] || owner=()
    install "${owner[@]}" "${@:2}"
}

service_manager() {
    if [[ -z $DESTDIR && -d /run/systemd/system ]]; then
        systemctl "$@"
    fi
}
