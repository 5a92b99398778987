# The Makefile installs into dist/root, and packs that.
name: pagemesh
arch: ${GOARCH}
version: ${VERSION}
version_schema: none
section: admin
license: MIT
maintainer: The pagemesh authors
description: |-
  Pools the page caches of a cluster's nodes in front of NFS
  What one node has read, the others get from its memory, so the server sends
  each byte about once. Programs keep their paths, permissions and locks.
contents:
  - src: dist/root/usr/bin/pagemesh
    dst: /usr/bin/pagemesh
  - src: dist/root/usr/lib/systemd/system/pagemesh.service
    dst: /usr/lib/systemd/system/pagemesh.service
  - src: dist/root/usr/share
    dst: /usr/share
    type: tree
  - src: dist/root/etc/pagemesh/pagemesh.toml
    dst: /etc/pagemesh/pagemesh.toml
    type: config|noreplace
scripts:
  postinstall: packaging/after-install.sh
  preremove: packaging/before-removal.sh
deb:
  triggers:
    interest_noawait:
      - /etc/updatedb.conf
