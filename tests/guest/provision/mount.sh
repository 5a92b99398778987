#!/bin/sh
# mount.sh SERVER:/PATH DIR OPTIONS mounts an export with the kernel's client.
set -eu
mkdir -p "$2"
mountpoint -q "$2" || mount -t nfs -o "hard,$3" "$1" "$2"
