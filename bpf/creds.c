// SPDX-License-Identifier: MIT OR GPL-2.0-only
//go:build ignore

// An iterator that reports the credentials under which a thread is acting. /proc shows only its own.

#include "types.h"

#include <bpf/bpf_helpers.h>

// The groups are copied in pieces that fit the stack. All of them fit the kernel's buffer for one thread.
#define PIECE 64
#define PIECES 64

#define KERNEL_TYPE __attribute__((preserve_access_index))
typedef struct { __u32 val; } kuid_t;
typedef struct { __u32 val; } kgid_t;
typedef struct { __u64 val; } kernel_cap_t; // two halves before Linux 6.3, so it is read whole
struct group_info { int ngroups; kgid_t gid[]; } KERNEL_TYPE;
struct cred {
	kuid_t fsuid;
	kgid_t fsgid;
	kernel_cap_t cap_effective;
	struct group_info *group_info;
} KERNEL_TYPE;
struct task_struct { const struct cred *cred; } KERNEL_TYPE;
struct bpf_iter_meta { struct seq_file *seq; } KERNEL_TYPE;
struct bpf_iter__task { struct bpf_iter_meta *meta; struct task_struct *task; } KERNEL_TYPE;

// The groups follow it.
struct head {
	__u64 capabilities;
	__u32 uid, gid, groups, pad;
};

#define READ(to, from) bpf_probe_read_kernel(&(to), sizeof(to), &(from))

SEC("iter/task")
int report(struct bpf_iter__task *ctx)
{
	struct seq_file *out = ctx->meta->seq;
	struct task_struct *task = ctx->task;
	const struct cred *cred;
	struct group_info *groups;
	struct head head = {};
	__u32 piece[PIECE];

	if (!task || READ(cred, task->cred) || READ(head.uid, cred->fsuid) || READ(head.gid, cred->fsgid) ||
	    READ(head.capabilities, cred->cap_effective) || READ(groups, cred->group_info) || READ(head.groups, groups->ngroups))
		return 0;
	bpf_seq_write(out, &head, sizeof(head));

	char *from = (char *)groups->gid;
	__u64 left = (__u64)head.groups * sizeof(__u32);
	for (int i = 0; i < PIECES && left > 0; i++) {
		__u64 size = left;
		asm volatile("" : "+r"(size)); // the verifier must see the bound on this very register
		if (size > sizeof(piece))
			size = sizeof(piece);
		if (bpf_probe_read_kernel(piece, size, from))
			return 0;
		bpf_seq_write(out, piece, size);
		from += size;
		left -= size;
	}
	return 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
