#!/bin/sh
# dpkg says "remove" and rpm "0", unless this is part of an upgrade.
if [ -d /run/systemd/system ] && { [ "$1" = remove ] || [ "$1" = 0 ]; }; then
	systemctl disable --now pagemesh || true
fi
