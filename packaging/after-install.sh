#!/bin/sh
# An upgrade hands a running agent over to the new binary. A first install starts nothing: there is no key yet.
[ -d /run/systemd/system ] || exit 0
systemctl daemon-reload
if systemctl is-active --quiet pagemesh; then
	systemctl reload pagemesh || echo "pagemesh: the old version goes on; see journalctl -u pagemesh" >&2
fi
