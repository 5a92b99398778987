#!/bin/sh
# An example of a Slurm Prolog, which runs as root on each node of a job. If the job's
# directory has a file .pagemesh-warm, it warms the paths listed there, as the job's user.
# The nodes do it at the same time, so the server sends each byte about once.
PATH=${PATH:-/usr/local/bin:/usr/bin:/bin}

# The user's own process enters the directory and opens the list: root may be squashed, and must not follow the user's links.
# shellcheck disable=SC2016 # the inner shell expands it
timeout 120 setpriv --reuid "$SLURM_JOB_UID" --regid "$SLURM_JOB_GID" --init-groups \
	sh -c 'cd "$1" && [ -f .pagemesh-warm ] && exec pagemesh warm --from .pagemesh-warm' sh "$SLURM_JOB_WORK_DIR" >/dev/null 2>&1

# A prolog that fails drains the node, and a cold cache is no reason for that.
exit 0
