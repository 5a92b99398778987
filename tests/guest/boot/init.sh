#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process. It lays a throwaway layer over the host's /usr
# and /etc, so that the guest has the host's programs and can change nothing.
set -e
/bin/busybox --install -s /bin
mkdir -p /dev /host /stage /new
mount -t devtmpfs dev /dev

for module in /modules/*; do
	# A module for a processor feature refuses to load without it.
	insmod "$module" || true
done

share=ro,trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $share,cache=loose host /host
mount -t 9p -o $share stage /stage

# The root itself is a tmpfs: NFSv4 exports the whole path, and cannot export an overlay.
mount -t tmpfs -o mode=755 root /new
cd /new
mkdir dev proc sys run tmp var lab
ln -s usr/bin usr/sbin usr/lib usr/lib64 .
ln -s ../run var/run
for dir in usr etc; do
	mkdir -p $dir .layers/$dir/upper .layers/$dir/work
	mount -t overlay -o lowerdir=/host/$dir,upperdir=.layers/$dir/upper,workdir=.layers/$dir/work $dir $dir
done
cp -R /stage/. lab
mount --move /dev dev
exec switch_root /new /bin/sh /lab/boot/main.sh
