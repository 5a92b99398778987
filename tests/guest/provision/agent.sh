#!/bin/sh
# agent.sh BINARY KEY DIR ADDRESS PEERS covers DIR with an agent under systemd.
set -eu
install -m 755 "$1" /usr/local/bin/pagemesh
install -D -m 600 "$2" /etc/pagemesh/key

if systemctl --quiet is-active pagemesh; then
	pagemesh restart
else
	systemd-run --collect --unit pagemesh --property KillMode=mixed \
		/usr/local/bin/pagemesh agent --key-file /etc/pagemesh/key --mount "$3" --listen "$4" --join "$5"
fi
