#!/bin/sh
# One NFS server and four nodes on a bridge. The server has the guest's own
# network; each node has a network and a host name of its own, by which NFS
# tells its clients apart. The tests make the NFS mounts.
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tmpfs run /run
mount -t tmpfs tmp /tmp
mount -t fusectl fusectl /sys/fs/fuse/connections
mkdir -m 1777 /dev/shm
ln -s /proc/self/fd /dev/fd
chmod 666 /dev/fuse

# The NFS packages are unpacked, not installed, so do what their installers would.
cp /lab/bin/mount.nfs /sbin/
mkdir -p /var/lib/nfs /etc/exports.d
rm -f /etc/exports /etc/exports.d/* /etc/nfs.conf /etc/hosts.deny
touch /etc/exports
cat >/etc/passwd <<END
root:x:0:0::/tmp:/bin/sh
_rpc:x:102:65534::/:/bin/false
statd:x:103:65534::/:/bin/false
nobody:x:65534:65534::/:/bin/false
END
printf '%s: files\n' passwd group hosts services protocols rpc >/etc/nsswitch.conf
printf '127.0.0.1 localhost\n10.0.0.100 server\n' >/etc/hosts

mkdir -p /srv/export
mount /dev/vda /srv/export
mkdir /srv/export/small /srv/export/quota /srv/export/volumes
mount /dev/vdb /srv/export/small
mount -o usrquota /dev/vdc /srv/export/quota
mount -t btrfs /dev/vdd /srv/export/volumes
# The first files of two new file systems get the same inode number.
for fs in small quota; do install -m 666 /dev/null /srv/export/$fs/twin; done

ip -batch - <<END
link set lo up
link add switch up type bridge
link add server up master switch type veth peer name eth0
link set eth0 up
address add 10.0.0.100/24 dev eth0
END

for n in 1 2 3 4; do
	echo "10.0.0.$n n$n" >>/etc/hosts
	mkdir -p /lab/nodes/n$n
	touch /lab/nodes/n$n/net /lab/nodes/n$n/uts
	unshare --net=/lab/nodes/n$n/net --uts=/lab/nodes/n$n/uts sh -ec "
		echo n$n >/proc/sys/kernel/hostname
		ip -batch - <<-END
			link set lo up
			link add eth0 up type veth peer name n$n netns 1
			address add 10.0.0.$n/24 dev eth0
		END
		unshare --mount sh -e /lab/boot/daemons.sh node"
	ip link set n$n up master switch
done

echo server >/proc/sys/kernel/hostname
unshare --mount sh -e /lab/boot/daemons.sh server

# As under systemd, where a mount can spread to places that its maker did not expect.
mount --make-rshared /
