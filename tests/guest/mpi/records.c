// records WAY DIR... has MPI ranks share one new file, each through a directory
// of its own that leads to the same place. In every round they write small
// interleaved records, sync, meet, sync again, and read each other's. That is
// what the MPI standard asks of a program that wants to see another rank's data.
//
// WAY is a comma-separated list of independent, collective and strided. Each
// names the calls that are used, and the file.
#include <mpi.h>
#include <stdio.h>
#include <string.h>

enum {
	record_size = 137,
	// Each round rewrites all records, and adds so many for each rank.
	growth = 10,
	rounds = 3,
	max_ranks = 8,
};

typedef char record[record_size];

static int rank, ranks;

// Errors on files are returned, not fatal, unless a program says otherwise.
static void check(int code, const char *call)
{
	char text[MPI_MAX_ERROR_STRING];
	int length;

	if (code == MPI_SUCCESS)
		return;
	MPI_Error_string(code, text, &length);
	fprintf(stderr, "rank %d: %s: %s\n", rank, call, text);
	MPI_Abort(MPI_COMM_WORLD, 1);
}

#define MUST(call) check(call, #call)

// The test that runs this program knows the same pattern.
static void fill(record r, int index, int round)
{
	memset(r, 'A' + (index + 7 * round) % 26, record_size);
}

// view shows a rank only the records of one owner, or all bytes if that is negative.
static void view(MPI_File file, int owner)
{
	MPI_Datatype one, spaced;

	if (owner < 0) {
		MUST(MPI_File_set_view(file, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
		return;
	}
	MPI_Type_contiguous(record_size, MPI_BYTE, &one);
	MPI_Type_create_resized(one, 0, ranks * record_size, &spaced);
	MPI_Type_commit(&spaced);
	MUST(MPI_File_set_view(file, owner * record_size, MPI_BYTE, spaced, "native", MPI_INFO_NULL));
	MPI_Type_free(&spaced);
	MPI_Type_free(&one);
}

static void write_own(MPI_File file, const char *way, int count, int round)
{
	record own[rounds * growth];

	for (int i = 0; i < count; i++)
		fill(own[i], i * ranks + rank, round);
	if (!strcmp(way, "independent")) {
		for (int i = 0; i < count; i++)
			MUST(MPI_File_write_at(file, (i * ranks + rank) * record_size, own[i], record_size, MPI_BYTE, MPI_STATUS_IGNORE));
		return;
	}
	view(file, rank);
	if (!strcmp(way, "collective"))
		MUST(MPI_File_write_at_all(file, 0, own, count * record_size, MPI_BYTE, MPI_STATUS_IGNORE));
	else
		MUST(MPI_File_write_at(file, 0, own, count * record_size, MPI_BYTE, MPI_STATUS_IGNORE));
	view(file, -1);
}

static int count_wrong(MPI_File file, const char *way, int total, int round)
{
	record all[max_ranks * rounds * growth] = {0}, want;
	int wrong = 0;

	if (!strcmp(way, "collective"))
		MUST(MPI_File_read_at_all(file, 0, all, total * record_size, MPI_BYTE, MPI_STATUS_IGNORE));
	else
		MUST(MPI_File_read_at(file, 0, all, total * record_size, MPI_BYTE, MPI_STATUS_IGNORE));
	for (int i = 0; i < total; i++) {
		fill(want, i, round);
		wrong += memcmp(all[i], want, record_size) != 0;
	}
	if (wrong)
		printf("%s, round %d: rank %d reads %d of %d records wrong\n", way, round, rank, wrong, total);
	return wrong;
}

static void sync_barrier_sync(MPI_File file)
{
	MUST(MPI_File_sync(file));
	MPI_Barrier(MPI_COMM_WORLD);
	MUST(MPI_File_sync(file));
}

static int share(const char *dir, const char *way)
{
	char path[4096];
	MPI_File file;
	MPI_Info hints;
	int wrong = 0;

	// As on a cluster, every node's rank writes its part of a collective call.
	MPI_Info_create(&hints);
	MPI_Info_set(hints, "cb_config_list", "*:*");
	snprintf(path, sizeof path, "%s/%s", dir, way);
	MUST(MPI_File_open(MPI_COMM_WORLD, path, MPI_MODE_CREATE | MPI_MODE_RDWR, hints, &file));
	for (int round = 0; round < rounds; round++) {
		int count = (round + 1) * growth;

		write_own(file, way, count, round);
		sync_barrier_sync(file);
		wrong += count_wrong(file, way, count * ranks, round);
		sync_barrier_sync(file);
	}
	MUST(MPI_File_close(&file));
	MPI_Info_free(&hints);
	return wrong;
}

int main(int argc, char **argv)
{
	int wrong = 0;
	char *rest;

	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	if (argc != 2 + ranks || ranks > max_ranks) {
		fprintf(stderr, "usage: records WAY[,WAY...] DIR..., with a directory for each of up to %d ranks\n", max_ranks);
		MPI_Abort(MPI_COMM_WORLD, 2);
	}
	for (char *way = strtok_r(argv[1], ",", &rest); way; way = strtok_r(NULL, ",", &rest))
		wrong += share(argv[2 + rank], way);
	MPI_Finalize();
	return wrong != 0;
}
