#!/bin/sh
# export.sh DIR NETWORK sync|async exports DIR, and the file systems below it.
set -eu
mkdir -p "$1" /etc/exports.d
chmod 1777 "$1"
echo "$1 $2(rw,$3,root_squash,crossmnt,no_subtree_check)" >/etc/exports.d/pagemesh.exports
exportfs -ra
