#!/bin/sh
# updatedb.sh add|remove [CONFIG] makes plocate's or mlocate's updatedb skip pagemesh's mounts, if it skips NFS.
# It goes by the type in the mount table, and a covered mount has ours. Else every node would crawl the server each night.
set -eu

config=${2:-/etc/updatedb.conf}
list='^[[:space:]]*PRUNEFS[[:space:]]*=[[:space:]]*"'
prunes() { grep -Eiqs "$list([^\"]*[[:space:]])?($1)[[:space:]\"]" "$config"; }
edit() { sed -Ei --follow-symlinks "$1" "$config"; }

case ${1-} in
add) if prunes 'nfs|nfs4' && ! prunes 'fuse\.pagemesh'; then edit "s/$list/&fuse.pagemesh /"; fi ;;
remove) if prunes 'fuse\.pagemesh'; then edit "/$list/ { s/([\"[:space:]])fuse\.pagemesh[[:space:]]/\1/I; s/[[:space:]]?fuse\.pagemesh\"/\"/I; }"; fi ;;
*)
	echo "usage: $0 add|remove [CONFIG]" >&2
	exit 2
	;;
esac
