// SPDX-License-Identifier: MIT OR GPL-2.0-only
//go:build ignore

// The probes follow the page cache of pagemesh's mounts: which pages each
// block has, and which it has lost since the agent last looked.

#include "types.h"

#include <bpf/bpf_helpers.h>
#include <bpf/bpf_core_read.h>

// Values from the kernel's ABI. Naming them here keeps the object the same
// whatever kernel headers the build machine has.
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_RINGBUF = 27 };
enum { NO_PREALLOC = 1, UPDATE_NOEXIST = 1, RING_FORCE_WAKEUP = 2 };
#define FUSE_MAGIC 0x65735546

#define BLOCK_PAGES 64
// A folio of up to 4 MiB is followed whole.
#define FOLIO_BLOCKS 16

// The fields that the probes read. The loader finds their offsets in the running kernel.
#define KERNEL_TYPE __attribute__((preserve_access_index))
struct super_block { __u32 s_dev; unsigned long s_magic; } KERNEL_TYPE;
struct inode { struct super_block *i_sb; unsigned long i_ino; } KERNEL_TYPE;
struct address_space { struct inode *host; } KERNEL_TYPE;
struct page { struct address_space *mapping; unsigned long index; } KERNEL_TYPE;
struct folio {
	struct address_space *mapping;
	unsigned long index;
	unsigned long _flags_1;
	unsigned char _folio_order;
} KERNEL_TYPE;
enum pageflags { PG_head };

struct block_key {
	__u64 inode;
	__u64 block;
	__u32 device;
	__u32 pad;
};

struct settings {
	__u32 batch;      // evicted blocks that are worth waking the agent for
	__u32 page_shift; // log2 of the 4 KiB pages in a kernel page
};

struct counters {
	__u64 noted;     // blocks ever entered in evicted
	__u64 overflows; // updates lost to a full map
};

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct {                                           \
		__uint(type, kind);                        \
		__type(key, key_type);                     \
		__type(value, value_type);                 \
		__uint(max_entries, size);                 \
		__uint(map_flags, flags);                  \
	} name SEC(".maps")

// devices holds the watched mounts, each with its number of resident pages.
MAP(devices, MAP_HASH, __u32, __s64, 1024, 0);
// The loader sizes resident and evicted.
MAP(resident, MAP_HASH, struct block_key, __u64, 1, NO_PREALLOC);
MAP(evicted, MAP_HASH, struct block_key, __u64, 1, NO_PREALLOC);
MAP(settings, MAP_ARRAY, __u32, struct settings, 1, 0);
MAP(counters, MAP_ARRAY, __u32, struct counters, 1, 0);
// taken is the value of noted when the agent last emptied evicted.
MAP(taken, MAP_ARRAY, __u32, __u64, 1, 0);

// The bell rings for the first evicted block of a batch, and again when the batch is full.
struct {
	__uint(type, MAP_RINGBUF);
	__uint(max_entries, 65536);
} bell SEC(".maps");

static __always_inline void *only(void *array)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(array, &zero);
}

static __always_inline void ring(__u8 urgent)
{
	bpf_ringbuf_output(&bell, &urgent, sizeof(urgent), RING_FORCE_WAKEUP);
}

// include adds pages to a block's set. It returns 1 if the block is new to the map.
static __always_inline int include(void *map, struct block_key *key, __u64 pages)
{
	__u64 *set = bpf_map_lookup_elem(map, key);
	if (!set) {
		if (bpf_map_update_elem(map, key, &pages, UPDATE_NOEXIST) == 0)
			return 1;
		set = bpf_map_lookup_elem(map, key); // another CPU may have been first
	}
	if (set) {
		__sync_fetch_and_or(set, pages);
		return 0;
	}
	struct counters *c = only(&counters);
	if (c && __sync_fetch_and_add(&c->overflows, 1) % 4096 == 0)
		ring(1);
	return 0;
}

static __always_inline void added(struct block_key *key, __u64 pages)
{
	include(&resident, key, pages);
	// A page that is back before the agent has heard of its eviction needs no discard.
	__u64 *lost = bpf_map_lookup_elem(&evicted, key);
	if (lost)
		__sync_fetch_and_and(lost, ~pages);
}

static __always_inline void deleted(struct block_key *key, __u64 pages, __u32 batch)
{
	__u64 *held = bpf_map_lookup_elem(&resident, key);
	if (held && (__sync_fetch_and_and(held, ~pages) & ~pages) == 0)
		bpf_map_delete_elem(&resident, key);

	if (!include(&evicted, key, pages))
		return;
	struct counters *c = only(&counters);
	__u64 *since = only(&taken);
	if (!c || !since)
		return;
	__u64 waiting = __sync_fetch_and_add(&c->noted, 1) + 1 - *since;
	if (waiting == 1 || waiting == batch)
		ring(waiting == batch);
}

static __always_inline __u32 order_of(struct folio *folio)
{
	if (!bpf_core_field_exists(folio->_flags_1))
		return 0; // such a kernel gives FUSE no large folios
	unsigned long flags = 0; // the first word; its type differs between kernels
	bpf_probe_read_kernel(&flags, sizeof(flags), folio);
	if (!(flags >> bpf_core_enum_value(enum pageflags, PG_head) & 1))
		return 0;
	if (bpf_core_field_exists(folio->_folio_order))
		return BPF_CORE_READ(folio, _folio_order) & 0x1f;
	return BPF_CORE_READ(folio, _flags_1) & 0x1f;
}

static __always_inline int follow(void *arg, int add)
{
	struct inode *inode;
	__u64 first, count = 1;
	int folios = bpf_core_type_exists(struct folio);

	if (folios)
		inode = ((struct folio *)arg)->mapping->host;
	else
		inode = ((struct page *)arg)->mapping->host;
	// Every file system pays for the code up to here, so it calls no helper.
	if (inode->i_sb->s_magic != FUSE_MAGIC)
		return 0;

	struct block_key key = {.inode = inode->i_ino, .device = inode->i_sb->s_dev};
	__s64 *total = bpf_map_lookup_elem(&devices, &key.device);
	struct settings *set = only(&settings);
	if (!total || !set)
		return 0;

	if (folios) {
		first = ((struct folio *)arg)->index;
		count <<= order_of(arg);
	} else {
		first = ((struct page *)arg)->index;
	}
	first <<= set->page_shift;
	count <<= set->page_shift;

	// Pages cached before the probes were attached were never counted.
	if (add || *total >= (__s64)count)
		__sync_fetch_and_add(total, add ? count : -count);

	// A folio is aligned to its size: it lies in one block, or fills several.
	__u64 pages = count >= BLOCK_PAGES ? ~0ULL : ((1ULL << count) - 1) << first % BLOCK_PAGES;
	for (__u64 i = 0; i < FOLIO_BLOCKS && i * BLOCK_PAGES < count; i++) {
		key.block = first / BLOCK_PAGES + i;
		if (add)
			added(&key, pages);
		else
			deleted(&key, pages, set->batch);
	}
	return 0;
}

SEC("tp_btf/mm_filemap_add_to_page_cache")
int on_add(void **args)
{
	return follow(args[0], 1);
}

SEC("tp_btf/mm_filemap_delete_from_page_cache")
int on_delete(void **args)
{
	return follow(args[0], 0);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
