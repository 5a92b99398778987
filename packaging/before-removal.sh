#!/bin/sh
# dpkg says "remove" and rpm "0", unless this is part of an upgrade.
[ "$1" = remove ] || [ "$1" = 0 ] || exit 0
if [ -d /run/systemd/system ]; then
	systemctl disable --now pagemesh || true
fi
/usr/share/pagemesh/updatedb.sh remove || true
