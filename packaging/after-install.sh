#!/bin/sh
/usr/share/pagemesh/updatedb.sh add || echo "pagemesh: add fuse.pagemesh to PRUNEFS in /etc/updatedb.conf" >&2
# dpkg also calls this when another package has installed that file.
[ "$1" != triggered ] || exit 0

# An upgrade hands a running agent over to the new binary. A first install starts nothing: there is no key yet.
[ -d /run/systemd/system ] || exit 0
systemctl daemon-reload
if systemctl is-active --quiet pagemesh; then
	systemctl reload pagemesh || echo "pagemesh: the old version goes on; see journalctl -u pagemesh" >&2
fi
