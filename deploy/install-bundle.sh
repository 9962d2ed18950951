#!/usr/bin/env bash
# Put a bundle from `gridfence enrol` in place, with its key private to the service that uses it, and
# restart that service if it is running. A renewed bundle may come without its key.
#
# usage: install-bundle.sh BUNDLE
set -euo pipefail
# shellcheck source=deploy/common.sh
. "$(dirname "$0")/common.sh"

bundle=${1:-}
[[ -n $bundle ]] || refuse "usage: $0 BUNDLE"
need_root

if [[ -f $bundle/site.crt ]]; then
    name=site service=gridfence-edge folder=/etc/gridfence/edge
    first_line='state_dir = "/var/lib/gridfence/edge"'
elif [[ -f $bundle/central.crt ]]; then
    name=central service=gridfence-central folder=/etc/gridfence/central
    first_line='database = "sqlite:////var/lib/gridfence/central/central.db"'
elif [[ -f $bundle/broker.crt ]]; then
    name=broker service=mosquitto folder=$(sed -n 's|^cafile \(.*\)/ca.crt$|\1|p' "$bundle/mosquitto.conf")
else
    refuse "$bundle is not a bundle. Name a folder that holds site.crt, central.crt or broker.crt."
fi
folder=$DESTDIR$folder
[[ -n $DESTDIR ]] || id "$service" &>/dev/null || refuse "there is no user $service. Install the service first."

key=$bundle/$name.key
[[ -f $key ]] || key=$folder/$name.key
[[ -f $key ]] || refuse "there is no $name.key in $bundle or $folder. Copy it into the bundle."
[[ $(openssl pkey -pubout -in "$key") == "$(openssl x509 -pubkey -noout -in "$bundle/$name.crt")" ]] ||
    refuse "$key is not the key of $bundle/$name.crt. Check that the bundle is this machine's."
# Under another site's certificate, the broker would drop this site's messages without a word.
if [[ $name == site && -f $folder/site.crt && -f $folder/site.toml ]]; then
    [[ $(openssl x509 -subject -noout -in "$folder/site.crt") == "$(openssl x509 -subject -noout -in "$bundle/site.crt")" ]] ||
        refuse "$bundle is another site's. To give this gateway to that site, first move $folder/site.toml away."
fi

mkdir -p "$folder"
[[ $key -ef $folder/$name.key ]] || install_as "$service" -m 600 "$key" "$folder/"
install -m 644 "$bundle/ca.crt" "$bundle/$name.crt" "$folder/"
if [[ $name == broker ]]; then
    install -m 644 "$bundle/crl.pem" "$bundle/mosquitto.conf" "$folder/"
    install_as "$service" -m 600 "$bundle/acl" "$folder/"
    mkdir -p "$DESTDIR/etc/mosquitto/conf.d"
    ln -sfn "$folder/mosquitto.conf" "$DESTDIR/etc/mosquitto/conf.d/gridfence.conf"
elif [[ ! -e $folder/$name.toml ]]; then
    cat <(echo "$first_line") "$bundle/mqtt.toml" | install_as "$service" -m 600 /dev/stdin "$folder/$name.toml"
    echo "Complete $folder/$name.toml, then run: systemctl enable --now $service"
fi
sync --file-system "$folder"
service_manager try-restart "$service.service"
echo "The bundle is installed in $folder. Delete any copy of $name.key that you made on the way."
