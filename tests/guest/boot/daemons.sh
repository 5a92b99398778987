#!/bin/sh
# daemons.sh node|server starts what systemd would start on such a machine.
# It needs a mount namespace of its own: the daemons keep state at fixed paths.
mount -t tmpfs run /run
mount -t tmpfs state /var/lib/nfs
mkdir /run/rpcbind /var/lib/nfs/sm /var/lib/nfs/sm.bak /var/lib/nfs/v4recovery

# Locks on NFSv3 need both daemons at both ends.
rpcbind
rpc.statd --no-notify
[ "$1" = server ] || exit 0

mount -t nfsd nfsd /proc/fs/nfsd
touch /var/lib/nfs/etab /var/lib/nfs/rmtab
# With async the server does not wait for a disk that is thrown away anyway.
sh /lab/provision/export.sh /srv/export 10.0.0.0/24 async
rpc.mountd
rpc.nfsd 8

# No client has anything to reclaim, so spare them the 90 seconds of grace.
echo Y >/proc/fs/nfsd/v4_end_grace
echo Y >/proc/fs/lockd/nlm_end_grace
