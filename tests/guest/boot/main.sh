#!/bin/sh
# Builds the lab, runs what the host asked for, and switches the guest off.
# The first serial port is the kernel's; the second carries our output.
exec </dev/null >/dev/ttyS1 2>&1
export PATH=/lab/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/tmp LC_ALL=C
busybox stty -F /dev/ttyS1 raw 115200

sh -e /lab/boot/lab.sh && sh -e /lab/job.sh
echo "guest: exit status $?"

# Setting the port waits until all that was written to it has left.
stty -F /dev/ttyS1 raw
busybox poweroff -n -f
