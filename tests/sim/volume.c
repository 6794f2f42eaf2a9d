#include "tests/sim/volume.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "cache/borrower/fill.h"
#include "cache/borrower/volume.h"
#include "tests/sim/model.h"
#include "tests/sim/network.h"

enum { FILES = 3, FILE_PAGES = 96, READS = 4, READ_PAGES_MAX = 80, RECOVERY_PASSES_MAX = 20 };

/* A file as one mount knows it. */
struct opened {
	struct cached_file *cached;
	uint32_t version;
	bool busy; /* it is being opened or rewritten */
};

struct shared_read {
	void (*next)(struct shared_read *read); /* NULL while it is unused */
	bool running;
	struct sharer *sharer;
	unsigned file;
	uint32_t version; /* that was open when it began */
	struct fill fill;
	uint8_t pages[READ_PAGES_MAX][PAGE_BYTES];
};

struct sharer {
	struct borrower *borrower;
	struct counters counters;
	struct opened files[FILES];
	struct shared_read reads[READS];
	bool maintaining;
};

static struct {
	struct network *network;
	struct sharer *sharers;
	uint32_t versions[FILES];
	unsigned writers[FILES]; /* who made them */
} volume;

static struct page_content content_of(unsigned file, uint32_t version, uint64_t page)
{
	return (struct page_content){ (version * FILES + file) * FILE_PAGES + (uint32_t)page + 1,
				      PAGE_BYTES };
}

static void open_file(struct sharer *sharer, unsigned file, bool settled)
{
	struct opened *opened = &sharer->files[file];
	if (opened->busy)
		return;
	opened->busy = true;
	opened->version = volume.versions[file];
	const uint32_t identity[] = { file, opened->version };
	note("share", file, opened->version, settled);
	borrower_share(sharer->borrower, opened->cached, identity, sizeof(identity),
		       FILE_PAGES * PAGE_BYTES, settled);
	opened->busy = false;
}

static void rewrite(struct sharer *sharer, unsigned file)
{
	struct opened *opened = &sharer->files[file];
	if (opened->busy)
		return;
	opened->busy = true;
	struct range_guard guard;
	borrower_change_begin(sharer->borrower, &guard, opened->cached, 0, TO_THE_END);
	note("rewrite", file, ++volume.versions[file], 0);
	volume.writers[file] = (unsigned)(sharer - volume.sharers);
	borrower_change_end(sharer->borrower, &guard, NULL);
	opened->busy = false;
}

/* ---- Reads ---- */

static void check_hits(struct shared_read *read)
{
	for (unsigned i = 0; i < read->fill.count; i++) {
		uint64_t page = read->fill.first + i;
		require(!read->fill.hit[i] ||
				content_matches(content_of(read->file, read->version, page),
						read->pages[i]),
			"wrong bytes in page %" PRIu64 " of shared file %u", page, read->file);
	}
}

/* As fs/ does, it checks the stamp afterwards for another node's change. Its own node's changes
 * are for the borrower to notice. */
static ssize_t read_store(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			  uint64_t *took)
{
	struct shared_read *read = container_of(fill, struct shared_read, fill);
	struct sharer *sharer = read->sharer;
	preempt(2);
	uint32_t version = volume.versions[read->file];
	if (strikes(FAULT_BACKING)) {
		memset(buffer, 0xee, bytes);
		return -EIO;
	}
	for (size_t done = 0; done < bytes; done += PAGE_BYTES)
		content_render(content_of(read->file, version, (offset + done) / PAGE_BYTES),
			       (uint8_t *)buffer + done);
	if (version != read->version && &volume.sharers[volume.writers[read->file]] != sharer)
		borrower_invalidate(sharer->borrower, sharer->files[read->file].cached, 0,
				    TO_THE_END);
	*took = 4 * MILLISECOND;
	return (ssize_t)bytes;
}

static void end_read(struct shared_read *read)
{
	fill_end(read->sharer->borrower, &read->fill);
	read->next = NULL;
}

static void load(struct shared_read *read)
{
	read->next = end_read;
	if (strikes(FAULT_BACKING)) /* the reader has died with its leases */
		return;
	fill_load(read->sharer->borrower, &read->fill);
	check_hits(read);
}

static void begin_read(struct shared_read *read, unsigned file, unsigned first, unsigned count)
{
	const struct opened *opened = &read->sharer->files[file];
	if (opened->busy)
		return;
	read->file = file;
	read->version = opened->version;
	static const struct fill_store store = { .read = read_store };
	read->fill = (struct fill){ opened->cached, first, count, read->pages[0], .store = &store };
	fills_fetch(read->sharer->borrower, &(struct fill *){ &read->fill }, 1);
	note("fetch shared", file, first, count);
	check_hits(read);
	read->next = load;
}

static void step_read(struct shared_read *read)
{
	if (read->running)
		return;
	read->running = true;
	unsigned count = (unsigned)draw_between(1, one_in(4) ? READ_PAGES_MAX : 8);
	uint64_t waited = network_waited;
	if (read->next)
		read->next(read);
	else
		begin_read(read, (unsigned)draw(FILES), (unsigned)draw(FILE_PAGES - count + 1),
			   count);
	require(network_waited - waited <= 4 * SECOND, "hang: a read waited %" PRIu64 " ms",
		(network_waited - waited) / MILLISECOND);
	network_waited = waited;
	read->running = false;
}

/* ---- The story ---- */

static void maintain(struct sharer *sharer)
{
	if (sharer->maintaining)
		return;
	sharer->maintaining = true;
	uint64_t waited = network_waited;
	borrower_maintain(sharer->borrower);
	borrower_send(sharer->borrower, 0);
	network_waited = waited;
	sharer->maintaining = false;
}

static void step(void)
{
	struct sharer *sharer = &volume.sharers[draw(BORROWERS_MAX)];
	world.now += draw(one_in(100) ? SECOND : MILLISECOND);
	uint64_t choice = draw(64);
	if (choice < 40)
		step_read(&sharer->reads[draw(READS)]);
	else if (choice < 47)
		open_file(sharer, (unsigned)draw(FILES), !one_in(8));
	else if (choice < 48)
		rewrite(sharer, (unsigned)draw(FILES));
	else if (choice < 58)
		maintain(sharer);
	else
		network_step(volume.network);
}

static void mount(struct sharer *sharer, unsigned index, unsigned peers)
{
	static const char *const names[HOSTS_MAX] = { "a", "b", "c" };
	struct borrower_options options = { .fallback = !one_in(4),
					    .encrypt = one_in(2),
					    .rpc = network_rpc(volume.network, index),
					    .peer_names = names,
					    .peer_count = peers,
					    .memory_bytes = MIB,
					    .counters = &sharer->counters,
					    .now = world_now,
					    .sleep = network_sleep,
					    .processors = 2,
					    .seed = random_next(&world.random) | 1 };
	struct error why;
	while (borrower_create(&options, &sharer->borrower, &why))
		continue;
	while (borrower_set_secrets(sharer->borrower, &(struct volume_secret){ "secret", 6 }, 1))
		continue;
	for (unsigned file = 0; file < FILES; file++)
		while (!(sharer->files[file].cached = borrower_attach(
				 sharer->borrower, &(struct file_key){ .inode = file },
				 &(struct file_stamp){ 0 }, 1 + file)))
			continue;
	for (unsigned i = 0; i < READS; i++)
		sharer->reads[i].sharer = sharer;
}

static void finish_reads(struct sharer *sharer)
{
	for (struct shared_read *read = sharer->reads; read < sharer->reads + READS; read++)
		while (read->next)
			read->next(read);
}

/* What one mount reads must come to be a hit for the other. Full homes could rightly decline it. */
static void check_sharing_resumes(void)
{
	network_kill_peers(volume.network);
	for (unsigned pass = 0; pass < RECOVERY_PASSES_MAX; pass++) {
		network_heal(volume.network);
		world.now += SECOND;
		rewrite(volume.sharers, 0);
		bool hit = false;
		for (struct sharer *at = volume.sharers; at < volume.sharers + BORROWERS_MAX;
		     at++) {
			for (unsigned i = 0; i < 16; i++)
				maintain(at);
			open_file(at, 0, true);
			begin_read(at->reads, 0, 0, 8);
			hit = at->reads->fill.hit[0];
			finish_reads(at);
		}
		if (hit)
			return;
	}
	fail("no recovery: shared hits do not resume");
}

void volume_story(struct totals *totals)
{
	unsigned peers = (unsigned)draw_between(1, HOSTS_MAX);
	memset(&volume, 0, sizeof(volume));
	volume.network = network_create(peers, BORROWERS_MAX);
	volume.sharers = take_memory(BORROWERS_MAX * sizeof(*volume.sharers));
	for (unsigned i = 0; i < BORROWERS_MAX; i++)
		mount(&volume.sharers[i], i, peers);

	world.step = step;
	world.preemption_odds = 8U << draw(4);
	for (uint64_t steps = draw_between(200, 900); steps; steps--)
		step();
	world.step = NULL;
	memset(world.fault_odds, 0, sizeof(world.fault_odds));
	for (unsigned i = 0; i < BORROWERS_MAX; i++)
		finish_reads(&volume.sharers[i]);
	check_sharing_resumes();

	for (struct sharer *at = volume.sharers; at < volume.sharers + BORROWERS_MAX; at++) {
		for (unsigned file = 0; file < FILES; file++)
			borrower_detach(at->borrower, at->files[file].cached, NULL);
		borrower_destroy(at->borrower);
		for (unsigned id = 0; id < COUNTER_COUNT; id++)
			totals->counters[id] += counter_read(&at->counters, id);
	}
	return_memory(volume.sharers);
	network_destroy(volume.network);
	require(!world.allocations, "leak: %" PRId64 " allocations", world.allocations);
	require(!network_calls_open, "leak: calls never finished");
}
